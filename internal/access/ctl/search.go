package ctl

import (
	"context"
	"path"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/fs/query"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

// A Search runs find or du over paths as the user gave them, and names its results as GNU's do.
type Search struct {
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

// each calls ask for each run. A failure of ask ends the search.
func (s Search) each(ask func(*socket.Conn, run) error) error {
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

func (s Search) send(r run, ask func(*socket.Conn, run) error) error {
	if len(r.names) == 0 {
		return nil
	}
	conn, err := socket.Dial(r.mount)
	if err != nil {
		for _, name := range r.names {
			s.Failed(name, err)
		}
		return nil
	}
	defer conn.Close()
	return ask(conn, r)
}

// Find passes on each name that passes a filter. The attributes are nil unless they are wanted.
func (s Search) Find(ctx context.Context, filter *query.Filter, wantAttributes bool, found func(path string, a *controlpb.Attributes) error) error {
	return s.each(func(conn *socket.Conn, r run) error {
		for i, name := range r.names {
			request := &controlpb.Search{Path: r.inside[i], Name: path.Base(name), Filter: admin.EncodeFilter(filter), WantAttributes: wantAttributes}
			err := rpc.Each(ctx, conn.Find, request, func(batch *controlpb.Matches) error {
				for _, m := range batch.Matches {
					if m.Failure != nil {
						s.Failed(below(name, m.Below), m.Failure)
					} else if err := found(below(name, m.Below), m.Attributes); err != nil {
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

// Usage passes on the totals that a request reports. It sets the request's paths. top marks those of the paths themselves.
func (s Search) Usage(ctx context.Context, request *controlpb.UsageRequest, counted func(path string, t query.Totals, top bool) error) error {
	return s.each(func(conn *socket.Conn, r run) error {
		request.Paths = r.inside
		return rpc.Each(ctx, conn.Usage, request, func(batch *controlpb.Usages) error {
			for _, u := range batch.Usages {
				if int(u.Index) >= len(r.names) {
					return syscall.EPROTO
				}
				name := r.names[u.Index]
				for len(name) > 2 && strings.HasSuffix(name, "//") { // du does this, and find does not
					name = name[:len(name)-1]
				}
				name = below(name, u.Below)
				totals := query.Totals{Bytes: u.Bytes, Apparent: u.Apparent, Online: u.Online, Offline: u.Offline, Inodes: u.Inodes}
				if u.Failure != nil {
					s.Failed(name, u.Failure)
				} else if err := counted(name, totals, u.Below == ""); err != nil {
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
