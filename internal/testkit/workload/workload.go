// Package workload measures a file system through two mounts of it, called A and B.
// It uses only system calls, mdtest and IOR, so that any two file systems can be
// compared on the same work.
//
// Each measurement is a [Row] of a [Table]. [Run] takes one round of [Figures] on
// one file system, and [Table.Format] compares the rounds of several.
//
// What B reads was written through A and is checked, so a fast wrong answer is an
// error. The clock of a row that changes something runs until the change is synced,
// so work that a file system puts off is paid for. It needs root.
package workload

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// A Size says how much work the rows do. Each takes a fixed share of it.
type Size struct {
	Files int           // for the create row
	MiB   int           // for the stream rows
	Limit time.Duration // ends the rows that would take some file systems too long
}

// Percent returns a size that is a share of the full one. It must be 1 or more.
func Percent(percent int) Size {
	return Size{Files: 200 * percent, MiB: 1024 * percent / 100, Limit: 5 * time.Second}
}

// A Request asks for one round on one file system.
type Request struct {
	A, B string   // the mount points
	Rows []string // by name
	Size Size
	// Hurry leaves out the drops of the kernel's caches, which slow the whole
	// host, and the waits for a peer's caches to expire. It is for tests.
	Hurry bool
}

// A Figure is one measurement of a row.
type Figure struct {
	Value  float64 // a rate, or a number of stale answers
	Plain  float64 `json:",omitempty"` // in the table of costs, the rate of the plain case
	Probes int     `json:",omitempty"` // how many answers could have been stale
}

// Figures are the result of a round, by the names of the rows.
type Figures map[string]Figure

// A scratch is one group's directory as the two mounts see it.
type scratch struct {
	Size
	a, b    string
	hurry   bool
	figures Figures
}

// Run measures the rows of a request. Rows that share their files are measured
// together, so it may return more than were asked for.
func Run(r Request) (Figures, error) {
	figures := Figures{}
	asked := func(row Row) bool { return slices.Contains(r.Rows, row.Name) }
	for _, g := range groups(r.Size) {
		if !slices.ContainsFunc(g.rows, asked) {
			continue
		}
		s := &scratch{Size: r.Size, a: filepath.Join(r.A, g.name), b: filepath.Join(r.B, g.name), hurry: r.Hurry, figures: figures}
		if err := s.run(g); err != nil {
			return nil, fmt.Errorf("%s: %w", g.name, err)
		}
	}
	return figures, nil
}

func (s *scratch) run(g group) error {
	if err := os.Mkdir(s.a, 0o755); err != nil {
		return err
	}
	for _, step := range g.steps {
		if err := step(s); err != nil {
			return err
		}
	}
	return os.RemoveAll(s.a)
}

// mounts returns the directory through A and through B.
func (s *scratch) mounts() [workers]string { return [workers]string{s.a, s.b} }

// report records the rate of a row that began at start and has just ended.
func (s *scratch) report(row string, units float64, start time.Time) {
	s.figures[row] = Figure{Value: units / time.Since(start).Seconds()}
}

// dropCaches makes the next step cold.
func (s *scratch) dropCaches() error {
	if s.hurry {
		return nil
	}
	unix.Sync()
	return os.WriteFile("/proc/sys/vm/drop_caches", []byte("3"), 0)
}

// outwaitCaches lets the sizes expire that the peers cache for a second. Without
// it they would fail a check of what was written, which is not what its row is about.
func (s *scratch) outwaitCaches() {
	if !s.hurry {
		time.Sleep(1100 * time.Millisecond)
	}
}
