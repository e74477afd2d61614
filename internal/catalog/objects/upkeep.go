package objects

import (
	"context"
	"time"

	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Upkeep returns how far a repo's scrub and rebuild have come.
func (t *Table) Upkeep(ctx context.Context, repo string) (u format.Upkeep, err error) {
	err = t.store.Do(ctx, node.Reading, func(o inode.Op) error {
		u, err = loadUpkeep(o, repo, lock.Read)
		return err
	})
	return u, err
}

// EditUpkeep changes that record. Change may run more than once.
func (t *Table) EditUpkeep(ctx context.Context, repo string, change func(*format.Upkeep)) error {
	// Like a deletion it may use the reserve: a full volume must be able to mend its repos.
	return t.store.Do(ctx, node.Removing, func(o inode.Op) error {
		u, err := loadUpkeep(o, repo, lock.Write)
		if err == nil {
			change(&u)
			o.Put(u.Key(), u.Encode())
		}
		return err
	})
}

func loadUpkeep(o inode.Op, repo string, m lock.Mode) (format.Upkeep, error) {
	u := format.Upkeep{Repo: repo}
	if err := o.Lock(u.Key(), m); err != nil {
		return u, err
	}
	value, ok, err := o.Get(u.Key())
	if err != nil || !ok {
		return u, err
	}
	return format.ParseUpkeep(u.Key(), value)
}

// A RepoSummary is what the volume knows of a repo, apart from its objects.
type RepoSummary struct {
	Upkeep format.Upkeep
	// Backup is the metadata backup that the repo has.
	Backup format.BackupChain
	// Unstored is when the oldest change that it lacks was made; zero if there is none.
	Unstored time.Time
}

// RepoSummary describes a repo as of the last commit.
func (t *Table) RepoSummary(ctx context.Context, repo string) (o RepoSummary, err error) {
	err = t.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
		o, err = readRepoSummary(snap, repo)
		return err
	})
	return o, err
}

func readRepoSummary(snap node.Snapshot, repo string) (o RepoSummary, err error) {
	key := format.ItemUpkeep.RepoKey(repo)
	value, found, err := snap.Get(key)
	if found {
		o.Upkeep, err = format.ParseUpkeep(key, value)
	}
	if err != nil {
		return o, err
	}
	var backup format.MetadataBackup
	value, found, err = snap.Get(format.ItemMetadataBackups.RepoKey(repo))
	if found {
		backup, err = format.ParseMetadataBackup(value)
	}
	o.Backup = backup.Current
	if err != nil {
		return o, err
	}
	page, err := changes.Read(snap, changes.Query{After: changes.Cursor{Position: o.Backup.Position, Began: ^format.Seq(0)}, Limit: 1})
	if len(page.Changes) > 0 {
		o.Unstored = time.Unix(0, int64(page.Changes[0].Cursor.Seq))
	}
	return o, err
}
