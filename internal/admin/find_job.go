package admin

import (
	"context"
	"path"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/query"
)

// A Survey runs find or du over paths as the user gave them, and names its results as GNU's do.
type Survey struct {
	Paths []string
	// Failed is told of each path that cannot be looked at or into.
	Failed func(path string, err error)
	// Pause is called whenever scoutd has no more to say for now.
	Pause func() error
}

// A run is paths, one after another, that lie in one mount.
type run struct {
	mount         fusedev.Info
	names, inside []string
}

// each calls ask for each run. A failure of ask ends the survey.
func (s Survey) each(ask func(*Conn, run) error) error {
	l, err := newLocator()
	if err != nil {
		return err
	}
	var r run
	for _, name := range s.Paths {
		mount, inside, err := l.locate(name)
		if name == "" {
			err = syscall.ENOENT
		}
		if err != nil {
			s.Failed(name, err)
			continue
		}
		if mount.Major != r.mount.Major || mount.Minor != r.mount.Minor {
			if err := s.send(r, ask); err != nil {
				return err
			}
			r = run{mount: mount}
		}
		r.names, r.inside = append(r.names, name), append(r.inside, inside)
	}
	return s.send(r, ask)
}

func (s Survey) send(r run, ask func(*Conn, run) error) error {
	if len(r.names) == 0 {
		return nil
	}
	conn, err := Dial(r.mount)
	if err != nil {
		for _, name := range r.names {
			s.Failed(name, err)
		}
		return nil
	}
	defer conn.Close()
	return ask(conn, r)
}

// Find passes on each name that passes the search's filter. The attributes are nil unless asked for.
func (s Survey) Find(ctx context.Context, q query.Search, found func(path string, a *inode.Attr) error) error {
	method := findMethod
	if q.Archive.Any() {
		method = findArchiveMethod
	}
	return s.each(func(conn *Conn, r run) error {
		for i, name := range r.names {
			q.Path, q.Name = r.inside[i], path.Base(name)
			err := method.Call(ctx, conn.Ask, q, func(matches []Match) error {
				for _, m := range matches {
					if m.Failure != 0 {
						s.Failed(below(name, m.Below), syscall.Errno(m.Failure))
					} else if err := found(below(name, m.Below), m.Attr); err != nil {
						return err
					}
				}
				return s.Pause()
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// Usage passes on the totals that a query reports. top marks those of the paths themselves.
func (s Survey) Usage(ctx context.Context, q query.UsageQuery, counted func(path string, t query.Totals, top bool) error) error {
	return s.each(func(conn *Conn, r run) error {
		q.Paths = r.inside
		return usageMethod.Call(ctx, conn.Ask, q, func(usages []query.Usage) error {
			for _, u := range usages {
				if u.Start < 0 || u.Start >= len(r.names) {
					return syscall.EPROTO
				}
				name := r.names[u.Start]
				for len(name) > 2 && strings.HasSuffix(name, "//") { // du does this, and find does not
					name = name[:len(name)-1]
				}
				name = below(name, u.Below)
				if u.Failure != 0 {
					s.Failed(name, u.Failure)
				} else if err := counted(name, u.Totals, u.Below == ""); err != nil {
					return err
				}
			}
			return s.Pause()
		})
	})
}

// below, unlike join, keeps a leading "./".
func below(name, rest string) string {
	if rest == "" {
		return name
	}
	return strings.TrimSuffix(name, "/") + "/" + rest
}
