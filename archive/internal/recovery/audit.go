package recovery

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/internal/fs/audit"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/volume/format"
)

// loadAudit copies the audit log to scratch. It takes that of the newest backup, whichever
// backup or moment the files come from: to go back in time must not erase what was done since.
func (r *recovery) loadAudit() error {
	r.logs = nil
	tips := r.auditTips()
	loaded, err := r.loadFirstLog(tips)
	if err != nil || len(tips) == 0 || r.backup.Horizon == 0 {
		return err
	}
	if newest := tips[0]; loaded == nil || loaded.Epoch != newest.Epoch || loaded.AuditLast != newest.AuditLast {
		r.backupErrors = append(r.backupErrors, fmt.Errorf("the newest audit log, which goes up to entry %d, cannot be read to its end", newest.AuditLast))
	}
	if loaded != nil && loaded.Epoch != r.backup.Epoch {
		// The newest owner may have come from a recovery that missed the end of this one's log.
		_, err = r.loadFirstLog(slices.DeleteFunc(tips, func(l *link) bool { return l.Epoch != r.backup.Epoch }))
	}
	return err
}

// auditTips returns the objects at which a chain has a whole log, newest first.
func (r *recovery) auditTips() (tips []*link) {
	for _, l := range r.chains {
		// Anyone who can write to an encrypted repo could have made a plain object there.
		believed := r.plainBackupIn != "" || !r.isUnauthenticated(&l.Object.Object)
		if l.Horizon != 0 && l.AuditLast != 0 && believed {
			tips = append(tips, l)
		}
	}
	slices.SortFunc(tips, func(a, b *link) int {
		return cmp.Or(cmp.Compare(b.Epoch, a.Epoch), cmp.Compare(b.AuditLast, a.AuditLast))
	})
	return tips
}

// loadFirstLog loads the first of some backups' logs that can be read, and returns nil if none can.
// It keeps what it could read of those before.
func (r *recovery) loadFirstLog(tips []*link) (*link, error) {
	for _, tip := range tips {
		if whole, err := r.loadLog(r.chainTo(tip)); err != nil || whole {
			return tip, err
		}
	}
	return nil, nil
}

func (r *recovery) loadLog(chain []*link) (whole bool, err error) {
	var loaded []*link
	whole = len(chain) > 0
	for _, l := range chain {
		if l.AuditBytes == 0 {
			continue
		}
		whole, err = r.loadFrame(l)
		if err != nil || !whole {
			break
		}
		loaded = append(loaded, l)
	}
	if len(loaded) > 0 {
		r.logs = append(r.logs, loaded)
	}
	return whole, err
}

// loadFrame reports whether an object's entries can be read.
func (r *recovery) loadFrame(l *link) (bool, error) {
	if r.scratch.get(logs, l.ID[:]) != nil {
		return true, nil
	}
	body := l.Open(r.ctx, 0, min(l.AuditBytes, l.length))
	defer body.Close()
	frame, unreadable := io.ReadAll(body)
	certain := unreadable == nil || l.IsDamage(r.ctx, unreadable)
	if unreadable == nil {
		_, unreadable = object.ReadAuditFrame(bytes.NewReader(frame))
	}
	if unreadable == nil {
		return true, r.scratch.put(logs, l.ID[:], frame)
	}
	l.bad = true
	cause := fmt.Errorf("repo %s: object %s of the audit log: %w", l.Repo, l.ID, unreadable)
	r.backupErrors = append(r.backupErrors, cause)
	return false, cmp.Or(r.ctx.Err(), r.tolerate(cause, certain))
}

// recoverAudit brings the audit log back, and adds the recovery to it. The volume is still marked
// unfinished, so it cannot be used without either.
func (r *recovery) recoverAudit() error {
	if !r.inodes.Features().Has(format.FeatureAudit) {
		return nil
	}
	own, err := r.catalog.Audit.Take(r.ctx)
	if err != nil {
		return err
	}
	for _, chain := range r.logs {
		if err := r.mergeLog(chain); err != nil {
			return err
		}
	}
	if err := r.catalog.Audit.Merger().Add(r.ctx, own); err != nil {
		return err
	}
	return r.inodes.Do(r.ctx, node.Adding, func(o inode.Op) error {
		if err := audit.Add(o, r.describe()); err != nil {
			return err
		}
		return o.Checkpoint()
	})
}

func (r *recovery) mergeLog(chain []*link) error {
	merger := r.catalog.Audit.Merger()
	for _, l := range chain {
		rows, err := object.ReadAuditFrame(bytes.NewReader(r.scratch.get(logs, l.ID[:])))
		if err != nil {
			return err
		}
		if err := merger.Add(r.ctx, rows); err != nil {
			return err
		}
	}
	return nil
}

// describe returns the recovery as an act.
func (r *recovery) describe() audit.Act {
	var options []string
	if r.Drill {
		options = append(options, "--drill")
	}
	if r.Partial {
		options = append(options, "--partial")
	}
	if r.Epoch != 0 {
		options = append(options, fmt.Sprint("--epoch ", r.Epoch))
	}
	if !r.Moment.IsZero() {
		options = append(options, "--as-of "+r.Moment.UTC().Format(time.RFC3339Nano))
	}
	source := "no stored namespace could be read"
	if r.backup.Horizon != 0 {
		source = fmt.Sprintf("from the namespace of %s, of volume %x", timeOf(r.backup.Horizon).UTC().Format(time.RFC3339), r.backup.Volume)
	}
	return audit.Act{Name: "recover", Summary: strings.Join(options, " "), Details: []string{
		source,
		fmt.Sprintf("%s came back; %d had no copy, and %d had lost theirs", cli.Count(r.Files, "file"), r.Fates[NoCopy], r.Lost),
	}}
}
