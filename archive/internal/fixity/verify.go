package fixity

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A verifier is one try at verifying some files.
type verifier struct {
	*request
	policy *policy.Policy
	dryRun bool
	// began is the date that the files get. Their bytes were right then or later.
	began time.Time
	// noRoomForSums and noRoomForDates spare each file the wait for metadata space that another has not got.
	noRoomForSums, noRoomForDates error
}

// Verify reads each file's online data and every copy, compares them with its sums, and records what it finds.
func (s *Service) Verify(ctx context.Context, q *agentpb.VerifyRequest, send func(*agentpb.Examinations) error) error {
	p, err := s.policies.Current(ctx)
	if err != nil {
		return err
	}
	files := make([]*file, len(q.Files))
	for i, named := range q.Files {
		files[i] = &file{ino: format.Ino(named.Ino)}
		for _, text := range named.Claims.GetSums() {
			claim, err := digest.ParseClaim(text)
			if err != nil {
				return err
			}
			files[i].claims = append(files[i].claims, claim)
		}
	}
	return s.serve(ctx, files, func(r *request, files []*file) error {
		r.verifying = true
		v := &verifier{request: r, policy: p, dryRun: q.DryRun, began: time.Now()}
		return v.verify(files)
	}, send)
}

func (v *verifier) verify(files []*file) error {
	readings := v.readAll(files)
	if err := v.ctx.Err(); err != nil {
		return err
	}
	for i, f := range files {
		j := judge(f, readings[i])
		f.result = j.result
		if !v.dryRun {
			v.record(j)
		}
	}
	return v.member.Node.Commits.Sync(v.ctx)
}

// readAll returns the readings of each file: of its copies from the oldest on, and last of the device. It reads all repos side by side.
func (v *verifier) readAll(files []*file) [][]*reading {
	readings := make([][]*reading, len(files))
	byRepo := map[string][]*copyReading{}
	var current []*reading
	for i, f := range files {
		algorithms := v.policy.Fixity.Sums | f.Sums.Algorithms()
		for _, claim := range f.claims {
			if !claim.Matches(f.Sums) {
				algorithms |= claim.Algorithms
			}
		}
		for _, c := range f.Copies {
			read := newReading(f, c.Parts[0].Repo, algorithms)
			byRepo[read.place] = append(byRepo[read.place], &copyReading{reading: read, parts: c.Parts, length: c.Length})
			readings[i] = append(readings[i], read)
		}
		if f.OnlineBytes > 0 || len(f.Copies) == 0 {
			read := newReading(f, currentPlace(f), algorithms)
			current = append(current, read)
			readings[i] = append(readings[i], read)
		}
	}
	var readers sync.WaitGroup
	for name, some := range byRepo {
		readers.Go(func() { v.readRepo(name, some) })
	}
	v.readCurrent(current)
	readers.Wait()
	return readings
}

func currentPlace(f *file) string {
	if f.HeldOutside && f.OnlineBytes == 0 {
		return copies.OutsideCopy.Repo
	}
	return agentpb.OnlinePlace
}

func (v *verifier) readRepo(name string, readings []*copyReading) {
	r := &repoReader{
		ctx: repo.WithRetryTimeout(v.ctx, retryTimeout), catalog: v.member.Catalog, dryRun: v.dryRun, objects: map[format.ObjectID]*visited{},
	}
	r.store, r.down = v.policy.Open(name)
	r.read(readings)
}

// record stores what a judgement has found, and adds to its result what could not be stored.
func (v *verifier) record(j *judgement) {
	f := j.file
	label := format.Label{Ino: f.Ino, Version: f.DataVersion}
	for _, wrong := range j.replaceable {
		// The frames of such a copy pass their checksums, so no rebuild would find anything to mend.
		if err := v.member.Catalog.Copies.DiscardWrong(v.ctx, label, wrong.Place); err == nil {
			wrong.Text += "; the agent will make a new one"
			f.Copies = slices.DeleteFunc(f.Copies, func(c copies.WholeCopy) bool { return c.Parts[0].Repo == wrong.Place })
		}
	}
	if !f.result.Passed() {
		return
	}
	gained := j.sums.Only((v.policy.Fixity.Sums | digest.BLAKE3.Set()) &^ f.Sums.Algorithms())
	err := v.recordVerified(copies.Verification{Label: label, Size: f.Size, At: v.began, Gained: gained})
	switch {
	case errors.Is(err, inode.ErrVersionMoved), errors.Is(err, syscall.ESTALE), errors.Is(err, copies.ErrSumDiffers):
		f.fail(err)
	case err != nil:
		j.add(agentpb.Problem_WARNING, "", "it has passed, but "+err.Error())
	}
}

// recordVerified settles for the date where there is no room for new sums.
func (v *verifier) recordVerified(passed copies.Verification) error {
	table := v.member.Catalog.Copies
	if passed.Gained != "" && v.noRoomForSums == nil {
		err := table.RecordVerified(v.ctx, passed)
		if !errors.Is(err, syscall.ENOSPC) {
			return notRecorded("that", err)
		}
		v.noRoomForSums = notRecorded("its new sums", err)
	}
	var lacking error
	if passed.Gained != "" {
		lacking = v.noRoomForSums
		passed.Gained = ""
	}
	if v.noRoomForDates != nil {
		return v.noRoomForDates
	}
	err := notRecorded("that", table.RecordVerified(v.ctx, passed))
	if errors.Is(err, syscall.ENOSPC) {
		v.noRoomForDates = err
	}
	return cmp.Or(err, lacking)
}

func notRecorded(what string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s could not be recorded: %w", what, err)
}
