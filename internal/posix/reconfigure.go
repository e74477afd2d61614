package posix

import (
	"context"
	"fmt"
	"reflect"

	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/lock"
)

// CheckConfig says whether Reconfigure would accept a configuration now.
func (fs *FS) CheckConfig(ctx context.Context, raw []byte) error {
	next, err := config.Parse(raw)
	if err != nil {
		return err
	}
	return fs.do(ctx, node.Reading, func(o op) error {
		_, err := o.checkSuccessor(next)
		return err
	})
}

// Reconfigure is SetConfig for a configuration that is valid and strands no
// copy. If it has other rules or repos, the agent's cursor goes back to the
// start in the same commit, so that every file is judged by them.
func (fs *FS) Reconfigure(ctx context.Context, raw []byte) error {
	text, err := config.Text(raw)
	if err != nil {
		return err
	}
	next, err := config.Parse(text)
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
		return o.Checkpoint()
	})
}

// checkSuccessor returns the stored configuration, if next may follow it.
func (o op) checkSuccessor(next *config.Config) (*config.Config, error) {
	old, err := o.storedConfig()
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
