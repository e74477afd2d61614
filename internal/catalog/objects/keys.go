package objects

import (
	"context"
	"fmt"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// RepoKeys returns what the volume knows of a repo's keys.
func (t *Table) RepoKeys(ctx context.Context, repo string) (keys format.RepoKeys, err error) {
	err = t.store.Do(ctx, node.Reading, func(o inode.Op) error {
		keys, err = loadKeys(o, repo, lock.Read)
		return err
	})
	return keys, err
}

// EditRepoKeys changes that record. Change may run more than once.
func (t *Table) EditRepoKeys(ctx context.Context, repo string, change func(*format.RepoKeys)) error {
	return t.store.Do(ctx, node.Removing, func(o inode.Op) error { return editKeys(o, repo, change) })
}

func loadKeys(o inode.Op, repo string, m lock.Mode) (format.RepoKeys, error) {
	keys := format.RepoKeys{Repo: repo}
	if err := o.Lock(keys.Key(), m); err != nil {
		return keys, err
	}
	value, found, err := getLatest(o, keys.Key())
	if err != nil || !found {
		return keys, err
	}
	return format.ParseRepoKeys(keys.Key(), value)
}

func editKeys(o inode.Op, repo string, change func(*format.RepoKeys)) error {
	if err := o.Store.Features().Require(format.FeatureEncryption); err != nil {
		return err
	}
	keys, err := loadKeys(o, repo, lock.Write)
	if err != nil {
		return err
	}
	change(&keys)
	o.Put(keys.Key(), keys.Encode())
	return nil
}

// countUnderKey keeps the counts of a repo's keys as a record gains or loses its placement.
func countUnderKey(o inode.Op, was, now *format.Object) error {
	if was.EncryptionKey() == now.EncryptionKey() {
		return nil
	}
	return editKeys(o, now.Repo, func(keys *format.RepoKeys) {
		keys.Count(was, -1)
		keys.Count(now, 1)
	})
}

// refusePlain keeps a plain object out of a repo that has been given a key since the write began. So
// once that configuration is stored the repo gains no plain object, which SettleOnlyEncrypted relies on.
func refusePlain(o inode.Op, obj *format.Object) error {
	if obj.IsEncrypted() {
		return nil
	}
	cfg, err := inode.ReadConfig(o.Tx)
	if err != nil {
		return err
	}
	if r, _ := cfg.Repo(obj.Repo); r.IsEncrypted() {
		return fmt.Errorf("repo %s was given a key while object %s was being written without one; try again", obj.Repo, obj.ID)
	}
	return nil
}

// SettleOnlyEncrypted brings the OnlyEncrypted of an encrypted repo up to date, and returns it.
func (t *Table) SettleOnlyEncrypted(ctx context.Context, repo string) (only bool, err error) {
	owner, err := t.Owner(ctx)
	if err != nil {
		return false, err
	}
	err = t.store.Do(ctx, node.Removing, func(o inode.Op) error {
		use, err := RepoUse(o, repo)
		if err != nil {
			return err
		}
		keys, err := loadKeys(o, repo, lock.Read)
		if err != nil {
			return err
		}
		// A catalogue that has lost records cannot rule out plain objects, unless it had done so before.
		encrypted := keys.Total()
		only = int64(use.Objects) == encrypted.Objects-encrypted.Backups && (keys.OnlyEncrypted || owner.IncompleteBefore.IsZero())
		if only == keys.OnlyEncrypted {
			return nil
		}
		return editKeys(o, repo, func(keys *format.RepoKeys) { keys.OnlyEncrypted = only })
	})
	return only, err
}
