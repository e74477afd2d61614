package objects

import (
	"bytes"
	"context"
	"errors"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

var errBackupMoved = errors.New("another node has stored the namespace meanwhile")

// MetadataBackups returns the state of the metadata backup in each repo that has one, and the round of the agent's
// cursor, which rises when the repos change.
func (t *Table) MetadataBackups(ctx context.Context) (backups map[string]format.MetadataBackup, round uint64, err error) {
	err = t.store.Do(ctx, node.Reading, func(o inode.Op) error {
		cursor, err := o.AgentCursor(lock.Read)
		if err != nil {
			return err
		}
		backups, round = map[string]format.MetadataBackup{}, cursor.Round
		first := format.ItemMetadataBackups.Key()
		return o.Scan(first, first.EndOfType(), func(_ format.Key, value []byte) (bool, error) {
			j, err := format.ParseMetadataBackup(value)
			backups[j.Repo] = j
			return true, err
		})
	})
	return backups, round, err
}

// AdvanceBackup is MarkStored for an object of a metadata backup. It also moves the repo's backup from one state
// to the next, durably. It fails if another node has moved it meanwhile.
func (t *Table) AdvanceBackup(ctx context.Context, from, to format.MetadataBackup, stored format.Object) error {
	err := t.store.Do(ctx, node.Removing, func(o inode.Op) error {
		now, err := loadBackup(o, from.Repo)
		if err != nil {
			return err
		}
		if !bytes.Equal(now.Encode(), from.Encode()) {
			return errBackupMoved
		}
		obj, err := LoadOwn(o, stored.ID)
		if err != nil {
			return err
		}
		o.Put(to.Key(), to.Encode())
		return saveStored(o, &obj, &stored)
	})
	if err != nil {
		return err
	}
	return t.store.Node.Commits.Sync(ctx)
}

func loadBackup(o inode.Op, repo string) (format.MetadataBackup, error) {
	j := format.MetadataBackup{Repo: repo}
	if err := o.Lock(j.Key(), lock.Write); err != nil {
		return j, err
	}
	value, ok, err := o.Get(j.Key())
	if !ok {
		return j, err
	}
	return format.ParseMetadataBackup(value)
}

// MarkBackupBroken notes that the backup that begins with an object cannot be read, so that a new image is stored.
func (t *Table) MarkBackupBroken(ctx context.Context, repo string, first format.ObjectID) error {
	return t.store.Do(ctx, node.Removing, func(o inode.Op) error { return markBackupBroken(o, &format.Object{Repo: repo, Image: first}) })
}

// markBackupBroken is MarkBackupBroken for the backup that has lost an object.
func markBackupBroken(o inode.Op, lost *format.Object) error {
	j, err := loadBackup(o, lost.Repo)
	for _, c := range []*format.BackupChain{&j.Current, &j.Next} {
		if err == nil && c.First == lost.Image && c.First != (format.ObjectID{}) {
			c.Broken = true
			o.Put(j.Key(), j.Encode())
		}
	}
	return err
}

// DropMetadataBackup forgets the state of a repo that has left the configuration.
func (t *Table) DropMetadataBackup(ctx context.Context, repo string) error {
	return t.store.Do(ctx, node.Removing, func(o inode.Op) error {
		j, err := loadBackup(o, repo)
		if err == nil {
			o.Delete(j.Key())
		}
		return err
	})
}
