package volumetree

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/admin/transfer/lane"
	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/rpc/boardpb"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// joinNewVolume returns the only node of a volume in memory.
func joinNewVolume(t testing.TB) *member.Member {
	c := testvol.New(t, 32, 16)
	options := member.Options{Log: slog.New(slog.DiscardHandler), NoKill: true, CacheBytes: 4 << 20}
	m, err := member.JoinVolume(context.Background(), c.Volume(), c.Elections.Join(), options)
	must(t, err)
	t.Cleanup(func() { must(t, m.Close(context.Background())) })
	return m
}

type readWriter struct {
	io.Reader
	io.Writer
}

// A restamped tree gives each want the stamp that its file has, which a fuzzer could not guess.
type restamped struct{ *Tree }

func (v restamped) Read(wants []tree.Want, buf []byte) ([]tree.Piece, error) {
	for i := range wants {
		page, err := v.Stat([]string{wants[i].Path})
		if err != nil {
			return nil, err
		}
		wants[i].Stamp = page[0].Stamp
	}
	return v.Tree.Read(wants, buf)
}

// recordLane returns the bytes that a client sends in some calls.
func recordLane(t testing.TB, m *member.Member, calls func(*lane.Client) error) []byte {
	v := Open(t.Context(), m, Options{})
	defer v.Close()
	near, far := net.Pipe()
	var serving sync.WaitGroup
	serving.Go(func() { _ = lane.Serve(far, restamped{v}) }) // it fails when the lane closes
	var sent bytes.Buffer
	err := calls(lane.NewClient([]io.ReadWriter{readWriter{near, io.MultiWriter(&sent, near)}}))
	near.Close()
	serving.Wait()
	must(t, err)
	return sent.Bytes()
}

func regular(path string, size uint64) tree.Entry {
	xattrs := []format.Xattr{{Name: "user.k", Value: []byte("v")}}
	return tree.Entry{Path: path, Mode: syscall.S_IFREG | 0o644, Stamp: tree.Stamp{Size: size}, Xattrs: xattrs}
}

func copySmallFiles(c *lane.Client) error {
	errs, err := c.Apply([]tree.Change{
		{Entry: regular("small", tree.Block+3), Runs: []format.Run{{Offset: tree.Block, Length: 3}}},
		{Entry: tree.Entry{Path: "dir", Mode: syscall.S_IFDIR | 0o700}},
		{Entry: tree.Entry{Path: "symlink", Mode: syscall.S_IFLNK | 0o777, Target: "small"}},
		{Verb: tree.Link, Entry: tree.Entry{Path: "link", Target: "small"}},
		{Verb: tree.Update, Entry: tree.Entry{Mode: syscall.S_IFDIR | 0o755, Stamp: tree.Stamp{Ino: uint64(format.RootIno)}}},
		{Verb: tree.Remove, Entry: tree.Entry{Path: "link"}},
	}, []byte("abc"))
	return errors.Join(append(errs, err)...)
}

func copyLargeFile(c *lane.Client) error {
	p, err := c.Begin(new(regular("dir/large", 3)), [tree.SourceHashSize]byte{1}, 1)
	joined, joinErr := c.Join(new(regular("dir/large", 3)), [tree.SourceHashSize]byte{1}, 1)
	return errors.Join(err, joinErr, c.Write(joined.ID, []format.Run{{Length: 3}}, []byte("abc")), c.End(joined.ID, true), c.Mark(p.ID, 0), c.End(p.ID, true), c.Sync())
}

func readFiles(c *lane.Client) error {
	_, statErr := c.Stat([]string{"", "symlink", "absent"})
	pieces, err := c.Read([]tree.Want{{Path: "small", End: tree.Block + 3}, {Path: "dir/large", End: 3}}, make([]byte, 2*tree.Block))
	for _, p := range pieces {
		err = errors.Join(err, p.Err)
	}
	return errors.Join(statErr, err, c.List("", "s", func([]tree.Entry) {}))
}

func shareWork(c *lane.Client) error {
	_, _ = c.Limits() // the volume has no repo
	_, joinErr := c.Exchange(&boardpb.Report{Join: &boardpb.Join{Name: "job", Phases: 2}})
	_, sendErr := c.Exchange(&boardpb.Report{Finished: 1, Mail: []*boardpb.Mail{{Worker: 1, Body: []byte("task")}}})
	_, leaveErr := c.Exchange(&boardpb.Report{Leave: true})
	return errors.Join(joinErr, sendErr, leaveErr, c.ListPaths("", func([]string) {}))
}

// Whatever a lane carries, scoutd does not panic or hang, and its node stays a member.
func FuzzServe(f *testing.F) {
	m := joinNewVolume(f)
	for _, calls := range []func(*lane.Client) error{copySmallFiles, copyLargeFile, readFiles, shareWork} {
		sent := recordLane(f, m, calls)
		f.Add(sent, false)
		f.Add(sent, true)
	}
	f.Fuzz(func(t *testing.T, sent []byte, offline bool) {
		v := Open(t.Context(), m, Options{Offline: offline})
		defer v.Close()
		_ = lane.Serve(readWriter{bytes.NewReader(sent), io.Discard}, restamped{v}) // every lane ends in an error
		must(t, v.Err())
		page, err := v.Stat([]string{""})
		must(t, err)
		must(t, page[0].Err)
	})
}
