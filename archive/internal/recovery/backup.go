package recovery

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A link is an object of a metadata backup.
type link struct {
	objectio.Object
	object.Link
	length int64 // of its records
	bad    bool
}

// An Earlier is the backup of an earlier owner. It has changes that the one in
// use never had, or may have the places of files that have gone to lost+found.
type Earlier struct {
	Epoch uint64
	AsOf  time.Time
}

func timeOf(horizon format.Seq) time.Time { return time.Unix(0, int64(horizon)) }

// tips returns the objects at which a chain is a whole backup, newest first. The epoch counts before
// the time, since the clocks of two volumes cannot be compared.
func (r *recovery) tips() (tips []*link) {
	for _, l := range r.chains {
		l.bad = false
		if l.Horizon != 0 && (r.Epoch == 0 || l.Epoch == r.Epoch) {
			tips = append(tips, l)
		}
	}
	slices.SortFunc(tips, func(a, b *link) int { return cmp.Or(cmp.Compare(b.Epoch, a.Epoch), cmp.Compare(b.Horizon, a.Horizon)) })
	return tips
}

// loadBackup loads the newest backup whose whole chain can be read. A chain with an object
// missing is of no use: it would bring back deleted files and lose others, with no sign of which.
//
// The backup of a volume which came from a recovery with a gap, and was never changed, only
// repeats what that recovery could see. If it were used, the files that were missed then would
// never get their names back. So it gives way to the backup from which it was made, if as much
// of that can be read now as then.
func (r *recovery) loadBackup() error {
	r.backup = object.Link{}
	r.AsOf = time.Time{}
	r.LeftOut = nil
	r.Earlier = nil
	r.backupErrors = nil
	r.plainBackupIn = ""
	tips := r.tips()
	if len(tips) == 0 && r.Epoch != 0 {
		return fmt.Errorf("the repos have no namespace of epoch %d; leave out --epoch", r.Epoch)
	}
	chosen, err := r.loadFirst(r.authenticatedFirst(tips))
	if err != nil {
		return err
	}
	if chosen == nil {
		r.backupErrors = append(r.backupErrors, errors.New("no stored namespace can be read, so every file goes to lost+found, deleted ones too"))
		return r.forgetRecords()
	}
	r.reportChoice(chosen, tips[0])
	for chosen.Gap != (format.RecoveryGap{}) && r.lastChange <= chosen.Gap.Finished {
		original, err := r.loadOriginal(chosen, tips)
		if err != nil {
			return err
		}
		if original == chosen {
			break
		}
		chosen = original
	}
	if r.isUnauthenticated(&chosen.Object.Object) {
		r.plainBackupIn = chosen.Repo
	}
	r.backup = chosen.Link
	r.AsOf = timeOf(chosen.Horizon)
	r.LeftOut = slices.DeleteFunc(slices.Clone(chosen.Repos), func(name string) bool { return r.repos[name] != nil })
	for _, tip := range originalsOf(chosen, tips) {
		if r.Earlier == nil && r.chainTo(tip) != nil {
			r.Earlier = &Earlier{Epoch: tip.Epoch, AsOf: timeOf(tip.Horizon)}
		}
	}
	return nil
}

// dropNeedlessEarlier keeps quiet about a backup that the earlier recovery had, unless that lacked files which are now back.
func (r *recovery) dropNeedlessEarlier() {
	if r.Earlier != nil && !r.Earlier.AsOf.After(timeOf(r.backup.Gap.Base)) && r.Fates[Found] == 0 {
		r.Earlier = nil
	}
}

// originalsOf returns the backups of earlier owners that have at least what a recovery with a gap could read.
func originalsOf(recovered *link, tips []*link) []*link {
	return slices.DeleteFunc(slices.Clone(tips), func(l *link) bool {
		return recovered.Gap == (format.RecoveryGap{}) || l.Epoch >= recovered.Epoch || l.Horizon < recovered.Gap.Base
	})
}

// loadOriginal loads the best of those, or else the recovered volume's own again.
func (r *recovery) loadOriginal(recovered *link, tips []*link) (*link, error) {
	originals := slices.DeleteFunc(originalsOf(recovered, tips), func(l *link) bool { return r.chainTo(l) == nil })
	if len(originals) == 0 {
		return recovered, nil
	}
	loaded, err := r.loadFirst(append(r.authenticatedFirst(originals), recovered))
	if err == nil && loaded == nil {
		err = errors.New("a namespace that could be read a moment ago no longer can; start again")
	}
	return loaded, err
}

// loadFirst loads the first of some backups that can be read, and returns nil if none can.
func (r *recovery) loadFirst(tips []*link) (*link, error) {
	for _, tip := range tips {
		if loaded, err := r.loadChain(r.chainTo(tip)); err != nil || loaded {
			return tip, err
		}
	}
	return nil, nil
}

// chainTo returns a chain from its first object, or nil if one is missing or bad.
func (r *recovery) chainTo(tip *link) (chain []*link) {
	for l := tip; l != nil && !l.bad && len(chain) < len(r.chains); l = r.chains[l.Previous] {
		if tip.IsEncrypted() && !l.IsEncrypted() {
			return nil // a plain object has been put in the place of one of the chain
		}
		chain = append(chain, l)
		if l.Previous == (format.ObjectID{}) {
			slices.Reverse(chain)
			return chain
		}
	}
	return nil
}

// loadChain replaces the records in scratch with those of a chain, and reports whether all of it could be
// read. It starts from nothing, so that no record is left over from a newer chain that failed half way.
func (r *recovery) loadChain(chain []*link) (loaded bool, err error) {
	if len(chain) == 0 {
		return false, nil
	}
	if err := r.forgetRecords(); err != nil {
		return false, err
	}
	r.lastChange = 0
	for i, l := range chain {
		r.Progress("namespace", uint64(i), uint64(len(chain)))
		body := l.Open(r.ctx, 0, l.length)
		source := &errorRecorder{Reader: body}
		unreadable := object.ReadRecords(source, func(record *format.BackupRecord, row []byte) error {
			err = r.addRecord(record, row)
			return err
		})
		body.Close()
		if err != nil || r.ctx.Err() != nil {
			return false, cmp.Or(err, r.ctx.Err())
		}
		if unreadable != nil {
			l.bad = true
			cause := fmt.Errorf("repo %s: object %s of the namespace: %w", l.Repo, l.ID, cmp.Or(source.err, unreadable))
			r.backupErrors = append(r.backupErrors, cause)
			// Bytes that passed their checksums and make no sense will make no more sense later.
			return false, r.tolerate(cause, source.err == nil || l.IsDamage(r.ctx, source.err))
		}
	}
	return true, nil
}

// An errorRecorder keeps the error of its source, which a decoder may report as another. A repo's
// outage would then pass for a malformed backup, and an older one would be used in its place.
type errorRecorder struct {
	io.Reader
	err error
}

func (w *errorRecorder) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // only a bare EOF is a clean end
		w.err = err
	}
	return n, err
}

func (r *recovery) forgetRecords() error {
	r.reach, r.snapshots = format.HistoryReach{}, nil
	return errors.Join(r.scratch.empty(records), r.scratch.empty(past))
}

func (r *recovery) addRecord(record *format.BackupRecord, row []byte) error {
	switch record.Ino {
	case format.NoIno:
		return r.addItems(record.Items)
	case format.RootIno:
		r.snapshots = nil // all that there are follow the root's record
	}
	r.highest = max(r.highest, uint64(record.Ino))
	r.lastChange = max(r.lastChange, record.MetaSeq)
	for _, name := range record.Names {
		r.highest = max(r.highest, name.Pos)
	}
	if len(record.Names) == 0 {
		row = nil
	}
	return r.scratch.put(records, inoKey(record.Ino), row)
}
