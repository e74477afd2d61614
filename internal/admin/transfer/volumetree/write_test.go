package volumetree

import (
	"errors"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A file can belong to a namespace and have a name outside it, by which a lookup finds it.
func TestALinkNeedsPermissionToSeeItsTarget(t *testing.T) {
	for _, c := range []struct {
		batch string
		want  error
		names uint32
	}{
		{`["wm"]`, syscall.EACCES, 2},
		{`["rm", "wm"]`, nil, 3},
	} {
		m, ctx := joinNewVolume(t), t.Context()
		s := m.Files.Maintenance()
		dir, err := s.Make(ctx, format.RootIno, "inbox", fs.Spec{Mode: syscall.S_IFDIR | 0o755})
		must(t, err)
		file, err := s.Make(ctx, dir.Ino, "f", fs.Spec{Mode: syscall.S_IFREG | 0o644})
		must(t, err)
		_, err = s.Link(ctx, file.Ino, format.RootIno, "outside")
		must(t, err)
		_, err = archive.Configure(ctx, m, []byte("[namespace.inbox]\npath = \"inbox\"\nbatch = "+c.batch))
		must(t, err)

		v := Open(ctx, m, Options{})
		link := tree.Change{Verb: tree.Link, Entry: tree.Entry{Path: "inbox/g", Target: "outside"}}
		errs, err := v.Apply([]tree.Change{link}, nil)
		v.Close()
		must(t, err)
		file, err = s.Stat(ctx, file.Ino)
		must(t, err)
		if !errors.Is(errs[0], c.want) || file.Nlink != c.names {
			t.Errorf("with batch = %s, the link gives %v and the file has %d names; want %v and %d", c.batch, errs[0], file.Nlink, c.want, c.names)
		}
	}
}
