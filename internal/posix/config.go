package posix

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
	"strings"

	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
	"github.com/scout-archive/scout/lsm"
)

func readConfig(r reader) (*config.Config, error) {
	text, _, err := r.Get(format.ItemConfig.Key())
	if err != nil {
		return nil, err
	}
	return config.Parse(text)
}

// Config returns the text of the volume's configuration.
func (fs *FS) Config(ctx context.Context) (text []byte, err error) {
	err = fs.do(ctx, node.Reading, func(o op) error {
		text, _, err = o.Get(format.ItemConfig.Key())
		return err
	})
	return text, err
}

// SetConfig stores any text as the configuration, durably. It checks and applies nothing; see Reconfigure.
func (fs *FS) SetConfig(ctx context.Context, text []byte) error {
	// Like a deletion it may use the reserve: a full volume must be able to take a new policy.
	return fs.do(ctx, node.Removing, func(o op) error {
		if err := o.Lock(format.ItemConfig.Key(), lock.Write); err != nil {
			return err
		}
		o.Put(format.ItemConfig.Key(), text)
		return o.Checkpoint()
	})
}

// CheckConfig says whether Reconfigure would accept a configuration now.
func (fs *FS) CheckConfig(ctx context.Context, raw []byte) error {
	next, err := config.Parse(raw)
	if err != nil {
		return err
	}
	if err := fs.checkNamespaces(ctx, next); err != nil {
		return err
	}
	return fs.do(ctx, node.Reading, func(o op) error {
		_, err := o.checkSuccessor(next)
		return err
	})
}

// Reconfigure is SetConfig for a configuration that is valid and strands no
// copy. If it has other rules or repos, the agent's cursor goes back to the
// start in the same commit, so that every file is judged by them. It returns
// once the namespaces and quotas are in force on all nodes.
func (fs *FS) Reconfigure(ctx context.Context, raw []byte) error {
	text, err := config.Text(raw)
	if err != nil {
		return err
	}
	next, err := config.Parse(text)
	if err != nil {
		return err
	}
	if err := fs.checkNamespaces(ctx, next); err != nil {
		return err
	}
	if err := fs.storeConfig(ctx, text, next); err != nil {
		return err
	}
	if err := fs.settleNamespaces(ctx, true); err != nil {
		return fmt.Errorf("the configuration is stored, and the leader will go on applying it: %w", err)
	}
	return nil
}

func (fs *FS) storeConfig(ctx context.Context, text []byte, next *config.Config) error {
	ids, err := fs.newNamespaceIDs(next)
	if err != nil {
		return err
	}
	return fs.do(ctx, node.Removing, func(o op) error {
		if err := o.Lock(format.ItemConfig.Key(), lock.Write); err != nil {
			return err
		}
		cursor, err := o.agentCursor(lock.Write)
		if err != nil {
			return err
		}
		old, err := o.checkSuccessor(next)
		if err != nil {
			return err
		}
		if !reflect.DeepEqual(old.Repos, next.Repos) || !reflect.DeepEqual(old.Rules, next.Rules) {
			o.Put(format.ItemAgent.Key(), format.AgentCursor{Round: cursor.Round + 1}.Encode())
		}
		o.Put(format.ItemConfig.Key(), append([]byte(nil), text...))
		unused := ids
		newID := func() (id format.NamespaceID) {
			id, unused = unused[0], unused[1:]
			return id
		}
		if err := o.editLimits(func(l *format.Limits) { Replan(l, next, newID) }); err != nil {
			return err
		}
		return o.Checkpoint()
	})
}

// checkSuccessor returns the stored configuration, if next may follow it.
func (o op) checkSuccessor(next *config.Config) (*config.Config, error) {
	old, err := readConfig(o.Tx)
	if err != nil {
		return nil, err
	}
	for _, was := range old.Repos {
		is, kept := next.Repo(was.Name)
		if kept && is.Type == was.Type {
			continue
		}
		use, err := o.repoUse(was.Name)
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
func (fs *FS) checkNamespaces(ctx context.Context, next *config.Config) error {
	l := PlanLimits(next)
	size := len(l.Encode())
	for _, ns := range next.Namespaces {
		if _, err := fs.followPath(WithPurpose(ctx, Maintenance), ns.Path, false); err != nil {
			return fmt.Errorf("namespace %s: %w", ns.Name, err)
		}
		// Room for its id, twice, for its Way, and for the counts to grow.
		size += (strings.Count(ns.Path, "/") + 5) * binary.MaxVarintLen64
	}
	if size > lsm.MaxValue {
		return errors.New("the namespaces are too many, or lie too deep, to be stored; remove some")
	}
	return nil
}

// newNamespaceIDs returns an unused id for each namespace, in case it needs one.
func (fs *FS) newNamespaceIDs(next *config.Config) ([]format.NamespaceID, error) {
	ids := make([]format.NamespaceID, len(next.Namespaces))
	for i := range ids {
		number, err := fs.node.Number(true)
		if err != nil {
			return nil, err
		}
		ids[i] = format.NamespaceID(number)
	}
	return ids, nil
}
