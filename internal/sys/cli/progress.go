package cli

import (
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
)

// progressDelay keeps a quick command from flashing a bar.
const progressDelay = 500 * time.Millisecond

// A Progress is a bar on standard error, if that is a terminal and the command
// takes a while. It is safe for concurrent use.
type Progress struct {
	mu       sync.Mutex
	terminal bool
	after    time.Time
	bars     *mpb.Progress // nil while nothing is shown
	bar      *mpb.Bar
	label    string
	detail   atomic.Pointer[string]
}

// NewProgress returns a bar that shows nothing until Set.
func NewProgress(label string) *Progress {
	return &Progress{label: label, terminal: IsTerminal(os.Stderr), after: time.Now().Add(progressDelay)}
}

// Set shows how much is done. The total may change, and is 0 if it is not known.
// Detail is a few words, such as "3 of 7 files".
func (p *Progress) Set(done, total uint64, detail string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.terminal || time.Now().Before(p.after) {
		return
	}
	p.detail.Store(&detail)
	if p.bars == nil {
		p.bars = mpb.New(mpb.WithOutput(os.Stderr))
		p.bar = p.bars.AddBar(0, mpb.BarRemoveOnComplete(),
			mpb.PrependDecorators(decor.Name(p.label+" "), decor.Percentage(decor.WC{W: 5})),
			mpb.AppendDecorators(decor.Any(func(decor.Statistics) string { return *p.detail.Load() })))
	}
	if total > 0 {
		p.bar.SetTotal(int64(max(total, done)), false)
		p.bar.SetCurrent(int64(done))
	}
}

// Clear removes the bar. Call it before printing anything, and at the end. A later Set brings the bar back.
func (p *Progress) Clear() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bars != nil {
		p.bar.Abort(true)
		p.bars.Wait()
		p.bars, p.after = nil, time.Now().Add(progressDelay)
	}
}
