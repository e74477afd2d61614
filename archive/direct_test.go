package archive

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/volume/mkfs"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newImage(t *testing.T) string {
	t.Helper()
	image := filepath.Join(t.TempDir(), "volume.img")
	_, err := mkfs.Format(image, mkfs.Options{Size: 128 << 20, MetaSize: 64 << 20})
	must(t, err)
	return image
}

func TestARecoveryFindsWhatWasWrittenDirectly(t *testing.T) {
	// The path of a socket is short, and that of t.TempDir is not.
	state, err := os.MkdirTemp("", "scout")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(state) })
	t.Setenv("SCOUT_STATE_DIR", state)
	ctx := t.Context()
	m, err := member.Join(ctx, newImage(t), member.Options{Log: slog.New(slog.DiscardHandler), NoKill: true})
	must(t, err)
	t.Cleanup(func() { must(t, m.Close(context.Background())) })
	config := fmt.Appendf(nil, "[repo.cold]\ntype = \"erasure\"\npath = %q\ndata = 2\nparity = 1\n", filepath.Join(t.TempDir(), "{block}"))
	_, err = Configure(ctx, m, config)
	must(t, err)

	direct := NewDirect(ctx, m)
	must(t, direct.BackUpMetadata())
	w, err := direct.Begin([]string{"cold"})
	must(t, err)
	defer w.Close()
	w.Open(DirectEntry{Ino: 99, Path: "dir/file", Size: 5, Mode: syscall.S_IFREG | 0o644, Mtime: time.Now()}, 0)
	must(t, w.Write([]byte("bytes"), 0))
	w.End(5)
	must(t, w.Store())

	var findings []Finding
	r, err := Recover(ctx, newImage(t), RecoverOptions{Config: config, Drill: true, Finding: func(f Finding) error {
		findings = append(findings, f)
		return nil
	}})
	must(t, err)
	if want := []Finding{{Path: "lost+found/dir/file", Fate: FateFound}}; !slices.Equal(findings, want) {
		t.Errorf("found %v, want %v", findings, want)
	}
	if r.AsOf.IsZero() || r.Files != 1 || r.Bytes != 5 || r.Fates[FateFound] != 1 {
		t.Errorf("recovered %+v", r)
	}
}
