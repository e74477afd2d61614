package control

import (
	"errors"
	"fmt"

	"github.com/scout-archive/scout/client"
)

// A mover archives, releases or stages regular files.
type mover struct {
	*walk
	verb      Verb
	recursive bool

	accepted bool   // some path was fit for the verb
	queue    []item // for the agent
	queued   int    // bytes of their paths
}

func (m *mover) apply(it item) error {
	switch {
	case it.Type() == client.Regular:
		return m.move(it)
	case it.Type() != client.Directory:
		return m.fail(it, fmt.Errorf("not a regular file (%s)", it.Type()))
	case !m.recursive:
		return m.fail(it, errors.New("is a directory; pass -r for the files in it"))
	}
	m.accepted = true
	return m.descend(it, true, m.move)
}

func (m *mover) move(it item) error {
	if it.Type() != client.Regular {
		return nil
	}
	if err := m.permit(it); err != nil {
		return m.fail(it, err)
	}
	m.accepted = true
	switch {
	case m.verb == Verb_RELEASE:
		return m.fail(it, m.client.Release(m.ctx, it.Ino, it.DataVersion))
	case m.verb == Verb_STAGE && it.OfflineBytes == 0:
		return nil
	}
	// The queue is sent when the next file would not fit, so finish never finds it emptied.
	if len(m.queue) == batchFiles || m.queued >= batchBytes {
		if err := m.askAgent(); err != nil {
			return err
		}
	}
	m.queue, m.queued = append(m.queue, it), m.queued+len(it.below)
	return nil
}

// permit lets a reader stage, as reading would. The rest is for a file's writers and its owner.
func (m *mover) permit(it item) error {
	switch {
	case m.verb == Verb_STAGE:
		return m.access(it, client.MayRead)
	case it.UID == m.who.UID:
		return nil
	}
	return m.access(it, client.MayWrite)
}

func (m *mover) askAgent() error {
	inos := make([]client.Ino, len(m.queue))
	for i, it := range m.queue {
		inos[i] = it.Ino
	}
	ask := m.client.StageFiles
	if m.verb == Verb_ARCHIVE {
		ask = m.client.Archive
	}
	failures, err := ask(m.ctx, inos)
	if err != nil {
		return err
	}
	for i, failure := range failures {
		if err := m.fail(m.queue[i], failure); err != nil {
			return err
		}
	}
	m.queue, m.queued = m.queue[:0], 0
	return m.flush()
}

// finish commits, so that df on any node shows the result.
func (m *mover) finish() error {
	switch {
	case !m.accepted, m.verb == Verb_STAGE && len(m.queue) == 0:
		return nil
	case m.verb == Verb_RELEASE:
		return m.client.Sync(m.ctx)
	}
	// Even with no files, archiving sends the changes of the namespace.
	if err := m.askAgent(); err != nil || m.verb == Verb_ARCHIVE {
		return err
	}
	return m.client.SyncAll(m.ctx) // the agent's node did the writing
}
