package posix

import (
	"bytes"
	"context"
	"errors"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

var errJournalMoved = errors.New("another node has stored the namespace meanwhile")

// Journals returns the state of the namespace in each repo that has some of it,
// and the round of the agent's cursor, which rises when the repos change.
func (c *Catalog) Journals(ctx context.Context) (journals map[string]format.Journal, round uint64, err error) {
	err = c.fs.do(ctx, node.Reading, func(o op) error {
		cursor, err := o.agentCursor(lock.Read)
		if err != nil {
			return err
		}
		journals, round = map[string]format.Journal{}, cursor.Round
		first := format.ItemJournals.Key()
		return o.Scan(first, first.EndOfType(), func(_ format.Key, value []byte) (bool, error) {
			j, err := format.ParseJournal(value)
			journals[j.Repo] = j
			return true, err
		})
	})
	return journals, round, err
}

// Advance is StoreObject for an object that holds namespace. It also moves the
// repo's journal from one state to the next, durably.
func (c *Catalog) Advance(ctx context.Context, from, to format.Journal, stored format.Object) error {
	err := c.fs.do(ctx, node.Removing, func(o op) error {
		now, err := o.journal(from.Repo)
		if err != nil {
			return err
		}
		if !bytes.Equal(now.Encode(), from.Encode()) {
			return errJournalMoved
		}
		obj, err := o.ownObject(stored.ID)
		if err != nil {
			return err
		}
		o.Put(to.Key(), to.Encode())
		return o.placeObject(&obj, &stored)
	})
	if err != nil {
		return err
	}
	return c.fs.node.Sync(ctx)
}

func (o op) journal(repo string) (format.Journal, error) {
	j := format.Journal{Repo: repo}
	if err := o.Lock(j.Key(), lock.Write); err != nil {
		return j, err
	}
	value, ok, err := o.Get(j.Key())
	if !ok {
		return j, err
	}
	return format.ParseJournal(value)
}

// BreakChain notes that the chain that begins with an object cannot be read, so that a new image is stored.
func (c *Catalog) BreakChain(ctx context.Context, repo string, first format.ObjectID) error {
	return c.fs.do(ctx, node.Removing, func(o op) error { return o.breakChain(&format.Object{Repo: repo, Image: first}) })
}

// breakChain is BreakChain for the chain of an object that is lost.
func (o op) breakChain(lost *format.Object) error {
	j, err := o.journal(lost.Repo)
	for _, c := range []*format.Chain{&j.Current, &j.Next} {
		if err == nil && c.First == lost.Image && c.First != (format.ObjectID{}) {
			c.Broken = true
			o.Put(j.Key(), j.Encode())
		}
	}
	return err
}

// DropJournal forgets the state of a repo that has left the configuration.
func (c *Catalog) DropJournal(ctx context.Context, repo string) error {
	return c.fs.do(ctx, node.Removing, func(o op) error {
		j, err := o.journal(repo)
		if err == nil {
			o.Delete(j.Key())
		}
		return err
	})
}
