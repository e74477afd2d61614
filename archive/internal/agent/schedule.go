package agent

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/config/pathglob"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/sys/filelist"
	"github.com/scout-archive/scout/internal/volume/format"
)

// runSchedules queues the files of each [[prestage]] whose time has come. A run is
// recorded after its files, so one that an agent's death cuts short is repeated.
func (p *prestager) runSchedules() (more bool, err error) {
	current, err := p.policies.Current(p.ctx)
	if err != nil {
		return false, err
	}
	runs, err := p.catalog.StageQueue.Runs(p.ctx)
	if err != nil {
		return false, err
	}
	configured := map[uint64]bool{}
	for i := range current.Prestage {
		schedule := &current.Prestage[i]
		hash, run := schedule.Hash(), schedule.LastRun(time.Now())
		configured[hash] = true
		if run > runs[hash] {
			runs[hash] = run
			err = errors.Join(err, p.runSchedule(schedule, run))
		}
	}
	for hash := range runs {
		if !configured[hash] {
			err = errors.Join(err, p.catalog.StageQueue.SetRun(p.ctx, hash, 0))
		}
	}
	return false, err
}

func (p *prestager) runSchedule(schedule *config.Prestage, run uint64) error {
	g := &scheduleRun{prestager: p}
	if err := g.enqueueAll(schedule); err != nil {
		return fmt.Errorf("prestage %d: %w", schedule.Number, err)
	}
	if g.missed > 0 {
		p.log.Warn("a schedule names files that cannot be found", slog.Int("prestage", schedule.Number), slog.Int("names", g.missed), slog.String("first", g.firstMiss.Error()))
	}
	p.log.Info("staging on schedule", slog.Int("prestage", schedule.Number), slog.Int("files", g.queued))
	return errors.Join(p.catalog.StageQueue.SetRun(p.ctx, schedule.Hash(), run), p.node.Commits.Sync(p.ctx))
}

// A scheduleRun queues the offline files of one run, in root's name.
type scheduleRun struct {
	*prestager
	inos           []format.Ino
	queued, missed int
	firstMiss      error
	// below is the path that a walk has come to. All its levels share it, or a deep tree would take the square of its depth.
	below []byte
}

func (g *scheduleRun) enqueueAll(p *config.Prestage) error {
	for _, name := range p.Paths {
		if err := g.addPath(name, "**"); err != nil {
			return err
		}
	}
	if p.Match != "" {
		if err := g.addPath(pathglob.Split(p.Match)); err != nil {
			return err
		}
	}
	if p.List != "" {
		if err := g.addList(p.List); err != nil {
			return err
		}
	}
	return g.flush()
}

// noteMissing notes what is wrong with a name. That does not stop the run.
func (g *scheduleRun) noteMissing(name string, err error) error {
	g.missed++
	if g.firstMiss == nil {
		g.firstMiss = fmt.Errorf("%q: %w", name, err)
	}
	return g.ctx.Err()
}

// addPath adds a file, or the files below a directory that a glob matches.
func (g *scheduleRun) addPath(name, glob string) error {
	a, err := pathwalk.Resolve(g.ctx, g.files, name)
	switch {
	case err != nil:
		return g.noteMissing(name, err)
	case a.Type() == format.Directory:
		return g.addBelow(a.Ino, 0, glob)
	}
	return g.add(&a)
}

// addBelow takes a directory at some depth below the start, whose path with its slash is in g.below.
func (g *scheduleRun) addBelow(dir format.Ino, depth int, glob string) error {
	length := len(g.below)
	defer func() { g.below = g.below[:length] }()
	for after := uint64(0); ; {
		entries, err := g.files.ReadDir(g.ctx, dir, after, 1000)
		if err != nil || len(entries) == 0 {
			return ignoreDeleted(err)
		}
		for _, e := range entries {
			after = e.Pos
			g.below = append(g.below[:length], e.Name...)
			if err := g.addEntry(e, depth, glob); err != nil {
				return err
			}
		}
	}
}

func (g *scheduleRun) addEntry(e format.Dirent, depth int, glob string) error {
	deeper := strings.Contains(glob, "**") || depth < strings.Count(glob, "/")
	switch {
	case e.Type == format.Directory && deeper:
		g.below = append(g.below, '/')
		return g.addBelow(e.Ino, depth+1, glob)
	case e.Type != format.Regular || !pathglob.Match(glob, string(g.below)):
		return nil
	}
	a, err := g.files.Stat(g.ctx, e.Ino)
	if err != nil {
		return g.noteMissing(string(g.below), err)
	}
	return g.add(&a)
}

func ignoreDeleted(err error) error {
	if errors.Is(err, syscall.ESTALE) || errors.Is(err, syscall.ENOENT) {
		return nil
	}
	return err
}

func (g *scheduleRun) addList(list string) error {
	a, err := pathwalk.Resolve(g.ctx, g.files, list)
	if err != nil {
		return g.noteMissing(list, err)
	}
	text := &listReader{ctx: g.ctx, files: g.files, ino: a.Ino}
	for entry, err := range filelist.Names(text, filelist.Options{Exists: g.exists}) {
		if err != nil {
			return g.noteMissing(list, err)
		}
		if entry.Refused != nil {
			err = g.noteMissing(list, entry.Refused)
		} else {
			err = g.addPath(entry.Name, "**")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (g *scheduleRun) exists(path string) bool {
	_, err := pathwalk.Resolve(g.ctx, g.files, path)
	return err == nil
}

func (g *scheduleRun) add(a *inode.Attr) error {
	if a.OfflineBytes > 0 {
		g.inos = append(g.inos, a.Ino)
		g.queued++
	}
	if len(g.inos) < pageSize {
		return nil
	}
	return g.flush()
}

func (g *scheduleRun) flush() error {
	err := g.catalog.StageQueue.Enqueue(g.ctx, 0, g.inos)
	g.inos = nil
	wakeUp(g.wakeQueues)
	return err
}

// A listReader reads a file of the volume, which may itself be offline, until its context ends.
type listReader struct {
	ctx    context.Context
	files  fs.Session
	ino    format.Ino
	offset uint64
}

func (r *listReader) Read(p []byte) (int, error) {
	n, _, err := r.files.Read(r.ctx, r.ino, p, r.offset, filedata.ReadOptions{})
	r.offset += uint64(n)
	if n == 0 && err == nil && len(p) > 0 {
		return 0, io.EOF
	}
	return n, err
}
