// Package audit records administrative acts in the volume's audit log, and reads them back.
//
// No crash leaves an act without its entry. An act of one operation passes its entry to [Add],
// and the two commit together. Any other goes through [Log.Do], which commits an entry before
// the act begins, and another with its outcome. Nothing removes an entry.
//
// Who acts comes from the context; see [WithActor]. An unprivileged user's entries are limited,
// and one entry says so when the rest are left out. On a volume without
// format.FeatureAudit nothing is recorded, and every act goes ahead.
package audit

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/auditlog"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// outcomeTimeout bounds the wait to record an outcome, which goes on though the caller has left.
const outcomeTimeout = 10 * time.Second

// An Act is what an entry tells of.
type Act struct {
	// Name is the words of the command, such as "repo gc".
	Name string
	// Summary has its options, such as "--force", and Details a line for each of its paths or changes. Neither may hold a secret.
	Summary string
	Details []string
	// MakesRoom marks an act that must work even when the metadata region is too full to delete from.
	MakesRoom bool
}

type actorKey struct{}

// WithActor returns a context whose acts are those of whoever identify returns. Without it they are this process's.
func WithActor(ctx context.Context, identify func() format.Actor) context.Context {
	return context.WithValue(ctx, actorKey{}, identify)
}

func newEntry(ctx context.Context, act Act, outcome format.AuditOutcome) format.AuditEntry {
	identify, ok := ctx.Value(actorKey{}).(func() format.Actor)
	if !ok {
		identify = auditlog.Self
	}
	return format.AuditEntry{Actor: identify(), Act: act.Name, Outcome: outcome, Summary: act.Summary, Details: act.Details}
}

// Add records that an operation does an administrator's act. It takes a lock of ZoneVolume, so it
// comes before those of inodes. The operation must end with Checkpoint.
func Add(o inode.Op, act Act) error {
	if !o.Store.Features().Has(format.FeatureAudit) {
		return nil
	}
	_, err := appendEntry(o, newEntry(o.Context(), act, format.AuditDone))
	return err
}

func lockHead(o inode.Op) (format.AuditHead, error) {
	if err := o.Lock(format.ItemAudit.Key(), lock.Write); err != nil {
		return format.AuditHead{}, err
	}
	value, _, err := o.Get(format.ItemAudit.Key())
	if err != nil {
		return format.AuditHead{}, err
	}
	return format.ParseAuditHead(value)
}

func appendEntry(o inode.Op, e format.AuditEntry) (format.AuditNumber, error) {
	head, err := lockHead(o)
	if err != nil {
		return 0, err
	}
	e.Time = o.Store.Clock.Wall()
	number := auditlog.Append(&head, e, o.Put)
	o.Put(format.ItemAudit.Key(), head.Encode())
	return number, nil
}

// A Log is a volume's audit log.
type Log struct{ store *inode.Store }

// New returns the log of a volume.
func New(store *inode.Store) Log { return Log{store} }

// Do records that an act begins, runs it, and records its outcome: what run says of it, and run's error, which it returns.
// If the first entry cannot be committed, run is not called.
func (l Log) Do(ctx context.Context, act Act, run func() (result string, err error)) error {
	pending, err := l.Begin(ctx, act)
	if err != nil {
		return err
	}
	result, err := run()
	pending.End(ctx, result, err)
	return err
}

// A Pending is an act whose outcome has yet to be recorded.
type Pending struct {
	log  Log
	kind node.Kind
	// outcome is the entry for End to complete. It has no Act if there is nothing to record.
	outcome format.AuditEntry
}

// Begin is the first half of Do, for an act that does not fit in one function.
func (l Log) Begin(ctx context.Context, act Act) (Pending, error) {
	if !l.store.Features().Has(format.FeatureAudit) {
		return Pending{}, nil
	}
	e := newEntry(ctx, act, format.AuditBegun)
	p := Pending{log: l, kind: node.Removing, outcome: e}
	if act.MakesRoom {
		p.kind = node.MakingRoom
	}
	number, err := l.record(ctx, p.kind, e)
	switch {
	case act.MakesRoom && errors.Is(err, syscall.ENOSPC):
		// To refuse would leave the volume full for good. So this one act has only the entry of its outcome.
		return p, nil
	case err != nil:
		return Pending{}, fmt.Errorf("nothing was done, as the audit log could not record it: %w", err)
	case number == 0:
		return Pending{}, nil
	}
	p.outcome.Of, p.outcome.Summary, p.outcome.Details = number, "", nil
	return p, nil
}

// End records the outcome: done, or if failure is set, failed. The act's own changes are durable
// no later than that entry. The act stands whether or not this works, so an error is only logged.
func (p Pending) End(ctx context.Context, result string, failure error) {
	e := p.outcome
	if e.Act == "" {
		return
	}
	e.Outcome, e.Summary = format.AuditDone, join(e.Summary, result)
	if failure != nil {
		e.Outcome, e.Summary = format.AuditFailed, join(e.Summary, failure.Error())
	}
	p.log.recordOrWarn(ctx, p.kind, e)
}

// Refuse records an attempt of which nothing was done, and returns its cause.
func (l Log) Refuse(ctx context.Context, act Act, cause error) error {
	if l.store.Features().Has(format.FeatureAudit) {
		act.Summary = join(act.Summary, cause.Error())
		l.recordOrWarn(ctx, node.Adding, newEntry(ctx, act, format.AuditRefused))
	}
	return cause
}

func join(first, second string) string {
	if first == "" || second == "" {
		return first + second
	}
	return first + "; " + second
}

func (l Log) recordOrWarn(ctx context.Context, kind node.Kind, e format.AuditEntry) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), outcomeTimeout)
	defer cancel()
	if _, err := l.record(ctx, kind, e); err != nil {
		l.store.Log.Warn("the audit log lacks an outcome",
			slog.String("act", e.Act), slog.String("outcome", e.Outcome.String()), slog.String("error", err.Error()))
	}
}

// record commits an entry, and returns its number; or 0 if its user may add no more.
func (l Log) record(ctx context.Context, kind node.Kind, e format.AuditEntry) (format.AuditNumber, error) {
	if e.Unprivileged {
		return l.recordForUser(ctx, e)
	}
	var rest []string
	e.Details, rest = auditlog.Cut(e.Details, auditlog.EntryDetails)
	first, err := l.apply(ctx, kind, e)

	// A long list goes in steps, and must not use up the reserve that deleting needs.
	e.Outcome, e.Of, e.Summary = format.AuditContinued, first, ""
	for err == nil && len(rest) > 0 {
		left := len(rest)
		e.Details, rest = auditlog.Cut(rest, auditlog.EntryDetails)
		_, err = l.apply(ctx, node.Adding, e)
		if errors.Is(err, syscall.ENOSPC) {
			e.Summary, e.Details, rest = fmt.Sprintf("and %d more, for which the volume had no room", left), nil, nil
			_, err = l.apply(ctx, kind, e)
		}
	}
	if err != nil {
		return 0, err
	}
	return first, l.store.Node.Commits.Sync(ctx)
}

func (l Log) apply(ctx context.Context, kind node.Kind, e format.AuditEntry) (number format.AuditNumber, err error) {
	err = l.store.Do(ctx, kind, func(o inode.Op) (err error) {
		number, err = appendEntry(o, e)
		return err
	})
	return number, err
}
