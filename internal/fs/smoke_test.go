package fs_test

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/testkit/testvol"
)

func TestFilesOutliveTheirNodes(t *testing.T) {
	c, ctx := testvol.New(t, 16, 64), t.Context()
	nodes := []*testvol.Node{c.Join(), c.Join()}
	content := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, i*37) }
	verify := func(n *testvol.Node, i int) {
		t.Helper()
		a, err := n.Lookup(ctx, 1, fmt.Sprint(i))
		if err != nil {
			t.Fatal(err)
		}
		got := make([]byte, 1<<16)
		size, _, err := n.Read(ctx, a.Ino, got, 0, filedata.ReadOptions{})
		if err != nil || !bytes.Equal(got[:size], content(i)) {
			t.Fatalf("file %d: read %d bytes, error %v", i, size, err)
		}
	}
	const files = 300
	for i := range files {
		a, err := nodes[i%2].Make(ctx, 1, fmt.Sprint(i), fs.Spec{Mode: 0o644})
		if err == nil {
			_, err = nodes[i%2].Write(ctx, a.Ino, content(i), 0, fs.WriteOptions{})
		}
		if err != nil {
			t.Fatal(err)
		}
		verify(nodes[1-i%2], i)
	}
	c.Stop()
	later := c.Join()
	for i := range files {
		verify(later, i)
	}
	page, err := later.Query().Changes(ctx, changes.Query{Data: true, Limit: 1000})
	if err != nil || len(page.Changes) != files || page.Changes[7].Path != "7" {
		t.Fatalf("changes: %d, error %v", len(page.Changes), err)
	}
}
