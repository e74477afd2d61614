package agent

import (
	"context"
	"errors"
	"strings"

	"github.com/scout-archive/scout/archive/internal/confirm"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// These two keep an answer within the size of one message.
	maxConfirmed = 4096
	maxRefusal   = 512
)

// An unconfirmedError is the copies.ErrNoCopy of a file whose copies are recorded, but cannot be relied on just now.
type unconfirmedError string

func (u unconfirmedError) Error() string {
	return "it stays online, since no archive copy could be confirmed: " + string(u)
}

func (unconfirmedError) Unwrap() error { return copies.ErrNoCopy }

// Release frees the blocks of files whose copies it has just confirmed in the
// repos, and passes each file's outcome to done, in order. A dry run makes the
// same checks, and changes nothing.
//
// An answer covers only as many files as the agent could confirm while its evidence stayed
// fresh. Those are released before the rest are asked about. If all were confirmed first, the
// first file could be released hours after its probe, on the strength of disks that had failed since.
func Release(ctx context.Context, c *member.Member, files []format.Label, dryRun bool, done func(i int, refusal error) error) error {
	// The checks that need no repo come first, and settle the files that have nothing to free.
	refusals := make([]error, len(files))
	var online []*agentpb.Version
	isOnline := make([]bool, len(files))
	for i, f := range files {
		var source format.DataVersion
		source, refusals[i] = c.Catalog.Residency.CheckRelease(ctx, f)
		isOnline[i] = source != 0
		if isOnline[i] {
			online = append(online, &agentpb.Version{Ino: uint64(f.Ino), DataVersion: uint64(source)})
		}
	}
	var answers []string
	for i, f := range files {
		if isOnline[i] && len(answers) == 0 {
			request := &agentpb.ConfirmRequest{Files: online[:min(len(online), maxConfirmed)], DryRun: dryRun}
			confirmation, err := Repos(c).Confirm(ctx, request)
			if err != nil {
				return err
			}
			answers = confirmation.Refusals
			if len(answers) == 0 || len(answers) > len(online) {
				return errors.New("the archive agent's answer makes no sense; run the same version on every node")
			}
			online = online[len(answers):]
		}
		if isOnline[i] {
			refusals[i] = releaseConfirmed(ctx, c, f, answers[0], dryRun)
			answers = answers[1:]
		}
		if err := done(i, refusals[i]); err != nil {
			return err
		}
	}
	return nil
}

// releaseConfirmed acts on the answer about one file. The file was not locked while its copies
// were confirmed, so the catalogue releases it only if it still has the version that was named.
// Otherwise a write in between would be freed with no copy.
func releaseConfirmed(ctx context.Context, c *member.Member, f format.Label, refusal string, dryRun bool) error {
	switch {
	case refusal != "":
		// The file may only have changed meanwhile, and so have lost the copy.
		if _, err := c.Catalog.Residency.CheckRelease(ctx, f); err != nil {
			return err
		}
		return unconfirmedError(refusal)
	case dryRun:
		return nil
	}
	return c.Catalog.Residency.Release(ctx, f)
}

// confirmCopies returns why each of the first files cannot be released, or the empty string.
func (s *session) confirmCopies(ctx context.Context, q *agentpb.ConfirmRequest) ([]string, error) {
	check, err := s.confirmer.Begin(ctx)
	if err != nil {
		return nil, err
	}
	check.DryRun = q.DryRun
	files := make([]format.Label, len(q.Files))
	for i, f := range q.Files {
		files[i] = format.Label{Ino: format.Ino(f.Ino), Version: format.DataVersion(f.DataVersion)}
	}
	verdicts, err := check.Files(ctx, files, confirm.Redundant)
	refusals := make([]string, len(verdicts))
	for i, v := range verdicts {
		if v.Grade < confirm.Redundant {
			refusals[i] = truncateMiddle(v.Cause.Error())
		}
	}
	return refusals, err
}

// truncateMiddle keeps the start of a message, which names the thing, and its end, which has the next step.
func truncateMiddle(message string) string {
	if len(message) <= maxRefusal {
		return message
	}
	return strings.ToValidUTF8(message[:maxRefusal*3/4]+"…"+message[len(message)-maxRefusal/4:], "")
}
