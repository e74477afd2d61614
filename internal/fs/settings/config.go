// Package settings stores a volume's configuration, and brings its namespaces and quotas into force.
//
// The text and the limits that follow from it are stored in one commit. What is then left to do,
// such as tagging the files of a new namespace, can be read from the stored limits. So if the
// node that applies a configuration fails, the leader takes the work up with [Config.Resume].
package settings

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs/audit"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/retention"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/limits"
	"github.com/scout-archive/scout/lock"
	"github.com/scout-archive/scout/lsm"
)

// A PathFunc returns the directories along a path from the root. It stops at one
// that is missing, or with create makes it.
type PathFunc func(ctx context.Context, path string, create bool) ([]format.Ino, error)

// A Config is the configuration that a volume stores. It is safe for concurrent use.
type Config struct {
	store      *inode.Store
	followPath PathFunc
	keeper     *retention.Keeper
}

// New returns the configuration of a volume. It finds and makes the folders of namespaces with followPath.
func New(store *inode.Store, followPath PathFunc, keeper *retention.Keeper) *Config {
	return &Config{store, followPath, keeper}
}

// Text returns the text of the configuration; none if it has never been set.
func (c *Config) Text(ctx context.Context) (text []byte, err error) {
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		text, _, err = o.Get(format.ItemConfig.Key())
		return err
	})
	return text, err
}

// Current returns the configuration, or the defaults if it has never been set.
func (c *Config) Current(ctx context.Context) (*config.Config, error) {
	text, err := c.Text(ctx)
	if err != nil {
		return nil, err
	}
	return config.Parse(text)
}

// Check says whether Apply would accept a configuration now.
func (c *Config) Check(ctx context.Context, raw []byte) error {
	next, err := config.Parse(raw)
	if err != nil {
		return err
	}
	if err := c.checkNamespaces(ctx, next); err != nil {
		return err
	}
	return c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		_, err := checkSuccessor(o, next)
		return err
	})
}

// Apply stores a configuration durably, as UTF-8 with LF line ends. It refuses one
// that is not valid, or that drops a repo that holds copies. It does not prepare new
// repos; archive.Configure does both.
//
// If it has other rules or repos, the agent's cursor goes back to the
// start in the same commit, so that every file is matched against them. It returns
// once the namespaces and quotas are in force on all nodes.
func (c *Config) Apply(ctx context.Context, raw []byte) error {
	text, err := config.Text(raw)
	if err != nil {
		return err
	}
	next, err := config.Parse(text)
	if err != nil {
		return err
	}
	if err := c.checkNamespaces(ctx, next); err != nil {
		return err
	}
	if err := c.retainWhatIsDue(ctx, next); err != nil {
		return err
	}
	if err := c.storeConfig(ctx, text, next); err != nil {
		return err
	}
	if err := c.applyNamespaces(ctx, true); err != nil {
		return fmt.Errorf("the configuration is stored, and the leader will go on applying it: %w", err)
	}
	return nil
}

// retainWhatIsDue comes before a configuration that takes some of a namespace's retention away.
// A file whose time has come must not escape merely because the leader has yet to reach it.
func (c *Config) retainWhatIsDue(ctx context.Context, next *config.Config) error {
	l, err := c.store.Limits(ctx)
	if err != nil {
		return err
	}
	for _, was := range l.Namespaces {
		stays := func(is config.Namespace) bool {
			return is.Path == was.Path && is.Retain >= was.Retain && is.RetainAfter <= was.RetainAfter
		}
		if was.Retain != 0 && !slices.ContainsFunc(next.Namespaces, stays) {
			return c.keeper.RetainNamespaces(ctx)
		}
	}
	return nil
}

func (c *Config) storeConfig(ctx context.Context, text []byte, next *config.Config) error {
	ids, err := c.newNamespaceIDs(next)
	if err != nil {
		return err
	}
	return c.store.Do(ctx, node.Removing, func(o inode.Op) error {
		if err := o.Lock(format.ItemConfig.Key(), lock.Write); err != nil {
			return err
		}
		cursor, err := o.AgentCursor(lock.Write)
		if err != nil {
			return err
		}
		old, err := checkSuccessor(o, next)
		if err != nil {
			return err
		}
		if !reflect.DeepEqual(old.Repos, next.Repos) || !reflect.DeepEqual(old.Rules, next.Rules) {
			o.Put(format.ItemAgent.Key(), format.AgentCursor{Round: cursor.Round + 1}.Encode())
		}
		before, _, err := o.Get(format.ItemConfig.Key())
		if err != nil {
			return err
		}
		o.Put(format.ItemConfig.Key(), append([]byte(nil), text...))
		if err := retention.Configure(o, next.Trash.Keep, next.Retains()); err != nil {
			return err
		}
		if err := audit.Add(o, applying(before, text)); err != nil {
			return err
		}
		unused := ids
		newID := func() (id format.NamespaceID) {
			id, unused = unused[0], unused[1:]
			return id
		}
		if err := o.EditLimits(func(l *format.Limits) { limits.Update(l, next, newID) }); err != nil {
			return err
		}
		return o.Checkpoint()
	})
}

// applying describes a change of configuration for the audit log.
func applying(before, after []byte) audit.Act {
	changes := config.Changes(before, after)
	return audit.Act{Name: "config apply", Summary: cli.Count(len(changes), "key") + " changed", Details: changes}
}

// checkSuccessor returns the stored configuration, if next may follow it.
func checkSuccessor(o inode.Op, next *config.Config) (*config.Config, error) {
	old, err := inode.ReadConfig(o.Tx)
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(next.Repos, config.Repo.IsEncrypted); i >= 0 {
		if err := o.Store.Features().Require(format.FeatureEncryption); err != nil {
			return nil, fmt.Errorf("repo %s has a key_file, but %w", next.Repos[i].Name, err)
		}
	}
	for _, was := range old.Repos {
		is, kept := next.Repo(was.Name)
		if kept && was.IsEncrypted() && !is.IsEncrypted() {
			return nil, fmt.Errorf("repo %s is encrypted, so its key_file cannot be dropped; put back key_file = %q, and for plain copies add another repo",
				was.Name, was.KeyFile)
		}
		if kept && is.Type == was.Type {
			continue
		}
		use, err := objects.RepoUse(o, was.Name)
		switch {
		case err != nil:
			return nil, err
		case use.Objects > 0 && kept:
			return nil, fmt.Errorf("repo %s holds copies, so its type must stay %q; give the new repo another name", was.Name, was.Type)
		case use.Objects > 0:
			return nil, fmt.Errorf("repo %s holds copies, so it cannot be dropped; keep its section, and leave it out of the rules", was.Name)
		}
	}
	return old, nil
}

// checkNamespaces refuses namespaces that could not be stored, or could not get their folders.
func (c *Config) checkNamespaces(ctx context.Context, next *config.Config) error {
	if next.Retains() {
		if err := c.store.Features().Require(format.FeatureRetention); err != nil {
			return err
		}
	}
	l := limits.FromConfig(next)
	size := len(l.Encode())
	for _, ns := range next.Namespaces {
		if _, err := c.followPath(ctx, ns.Path, false); err != nil {
			return fmt.Errorf("namespace %s: %w", ns.Name, err)
		}
		// Room for its id, twice, for its PathDirs, and for the counts to grow.
		size += (strings.Count(ns.Path, "/") + 5) * binary.MaxVarintLen64
	}
	if size > lsm.MaxValue {
		return errors.New("the namespaces are too many, or lie too deep, to be stored; remove some")
	}
	return nil
}

// newNamespaceIDs returns an unused id for each namespace, in case it needs one.
func (c *Config) newNamespaceIDs(next *config.Config) ([]format.NamespaceID, error) {
	ids := make([]format.NamespaceID, len(next.Namespaces))
	for i := range ids {
		number, err := c.store.Node.Numbers.Next(true)
		if err != nil {
			return nil, err
		}
		ids[i] = format.NamespaceID(number)
	}
	return ids, nil
}
