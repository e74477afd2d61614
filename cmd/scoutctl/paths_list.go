package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"

	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/sys/filelist"
)

// names yields the arguments, and then the names in the list. It reports each line
// that is refused and goes on, and then ends with an error.
func (p *pathFlags) names(args []string, list io.Reader) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for _, arg := range args {
			if !yield(arg, nil) {
				return
			}
		}
		source, refused := "--files-from "+cli.Quote(p.list), 0
		for entry, err := range filelist.Names(list, filelist.Options{NUL: p.nul, Exists: p.exists}) {
			switch {
			case err != nil:
				yield("", fmt.Errorf("%s: %w", source, err))
				return
			case entry.Refused != nil:
				refused++
				p.bar.Clear()
				cli.Report(os.Stderr, program, fmt.Errorf("%s: %s: %w", verb(p.cmd), source, entry.Refused))
			default:
				p.lines.add(entry)
				if !yield(entry.Name, nil) {
					return
				}
			}
		}
		if refused > 0 {
			yield("", fmt.Errorf("%s: passed over %s", source, cli.Count(refused, "line")))
		}
	}
}

// report prints a file's failure. For one that is not found it adds the place in the list, and the likely cause.
func (p *pathFlags) report(path string, err error) {
	if errors.Is(err, fs.ErrNotExist) {
		if place, listed := p.lines.find(path); listed {
			err = fmt.Errorf("%w (%s of %s)", err, place, cli.Quote(p.list))
		}
		err = p.misses.Explain(path, err)
	}
	p.bar.Clear()
	cli.Report(os.Stderr, program, fmt.Errorf("%s %s: %w", verb(p.cmd), cli.Quote(path), err))
}

// recentLines remembers where in a list the names were that may still fail. Those are
// at most one request's, so it holds no more however long the list is.
type recentLines struct{ newer, older map[string]filelist.Place }

func (r *recentLines) add(entry filelist.Entry) {
	if r.newer == nil || len(r.newer) > admin.BatchFiles {
		r.newer, r.older = map[string]filelist.Place{}, r.newer
	}
	r.newer[entry.Name] = entry.Place
}

func (r *recentLines) find(name string) (filelist.Place, bool) {
	place, found := r.newer[name]
	if !found {
		place, found = r.older[name]
	}
	return place, found
}
