package admin

import (
	"context"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

const meterInterval = 250 * time.Millisecond

// A progressMeter tells the caller how far a request has come, if it has asked. The
// totals grow as a walk finds files.
type progressMeter struct {
	*walk
	wanted bool
	shown  time.Time

	files, bytes, doneFiles, doneBytes uint64
}

func (m *progressMeter) add(size uint64, done bool) {
	m.files, m.bytes = m.files+1, m.bytes+size
	if done {
		m.doneFiles, m.doneBytes = m.doneFiles+1, m.doneBytes+size
	}
}

// addDone counts files that have been added as done.
func (m *progressMeter) addDone(items []item) {
	for i := range items {
		m.doneFiles, m.doneBytes = m.doneFiles+1, m.doneBytes+items[i].Size
	}
}

// show sends the count, with some more done, unless it has just done so.
func (m *progressMeter) show(files, bytes uint64) error {
	if !m.wanted || time.Since(m.shown) < meterInterval/2 {
		return nil
	}
	m.shown = time.Now()
	return m.stream.Send(&controlpb.FileBatch{Progress: &controlpb.Progress{
		Files: m.files, Bytes: m.bytes, DoneFiles: min(m.doneFiles+files, m.files), DoneBytes: min(m.doneBytes+bytes, m.bytes),
	}})
}

// showLast sends the last count, on which the caller builds that of its next request.
func (m *progressMeter) showLast() error {
	m.shown = time.Time{}
	return m.show(0, 0)
}

// watch shows what the agents commit of some files. Until stop returns, no one else may use the stream.
func (m *progressMeter) watch(inos []format.Ino, archiving bool) (stop func()) {
	ctx, cancel := context.WithCancel(m.ctx)
	var watching sync.WaitGroup
	watching.Go(func() {
		for m.wanted {
			select {
			case <-ctx.Done():
				return
			case <-time.After(meterInterval):
			}
			// A failure here is the request's own too, or else does no harm.
			if g, err := m.member.Catalog.Backlog.Progress(ctx, inos); err == nil && archiving {
				_ = m.show(g.CopiedFiles, g.CopiedBytes)
			} else if err == nil {
				_ = m.show(g.OnlineFiles, g.OnlineBytes)
			}
		}
	})
	return func() {
		cancel()
		watching.Wait()
	}
}
