package agent

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"iter"
	"runtime/debug"
	"sync/atomic"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/internal/config"
)

// A hook runs within a call on the named repo, and may fail it.
type hook func(ctx context.Context, name string) error

type hookSlot struct{ atomic.Pointer[hook] }

func (s *hookSlot) set(h hook) { s.Store(&h) }

func (s *hookSlot) run(ctx context.Context, name string) error {
	if h := s.Load(); h != nil && *h != nil {
		return (*h)(ctx, name)
	}
	return nil
}

// A spy stands between agents and their real repos.
type spy struct {
	beforePut, afterPut, beforeRead hookSlot
	// aroundBackup and aroundDelete run before and after. The other hooks and the counts leave out the metadata backup.
	// The counts also leave out the reading of an object's table.
	aroundBackup, aroundDelete hookSlot
	// flip names a repo whose reads come back with a wrong bit.
	flip atomic.Value
	// garble has objects of file data written with a wrong bit, which their repo takes for the right one.
	garble atomic.Bool

	puts, reads, lists, bytesPut, bytesRead atomic.Int64
	// storedBytesRead leaves out no read.
	storedBytesRead atomic.Int64
}

type spiedRepo struct {
	repo.Repo
	*spy
	name      string
	encrypted bool
}

// isStoringBackup reports whether package backup is among the callers. An encrypted source does not show what it is.
func isStoringBackup() bool { return bytes.Contains(debug.Stack(), []byte("/internal/backup.")) }

func (s *spy) open(cfg config.Repo, self repo.Identity) (repo.Repo, error) {
	r, err := backend.Open(cfg, self)
	if err != nil {
		return nil, err
	}
	return spiedRepo{r, s, cfg.Name, cfg.IsEncrypted()}, nil
}

type countedReader struct {
	io.Reader
	count *atomic.Int64
}

func (r countedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.count.Add(int64(n))
	return n, err
}

func (r spiedRepo) Put(ctx context.Context, id repo.ID, src io.Reader) (repo.Placement, repo.Report, error) {
	_, namespace := src.(*bytes.Reader)
	if r.encrypted {
		namespace = isStoringBackup()
	}
	if namespace {
		if err := r.aroundBackup.run(ctx, r.name); err != nil {
			return nil, repo.Report{}, err
		}
		at, report, err := r.Repo.Put(ctx, id, src)
		return at, report, cmp.Or(err, r.aroundBackup.run(ctx, r.name))
	}
	if err := r.beforePut.run(ctx, r.name); err != nil {
		return nil, repo.Report{}, err
	}
	if r.garble.Load() {
		raw, err := io.ReadAll(src)
		if err != nil {
			return nil, repo.Report{}, err
		}
		raw[len(raw)/4] ^= 1
		src = bytes.NewReader(raw)
	}
	at, report, err := r.Repo.Put(ctx, id, countedReader{src, &r.bytesPut})
	if err != nil {
		return nil, report, err
	}
	r.puts.Add(1)
	return at, report, r.afterPut.run(ctx, r.name)
}

func (r spiedRepo) Delete(ctx context.Context, id repo.ID, at repo.Placement) error {
	if err := r.aroundDelete.run(ctx, r.name); err != nil {
		return err
	}
	return cmp.Or(r.Repo.Delete(ctx, id, at), r.aroundDelete.run(ctx, r.name))
}

func (r spiedRepo) List(ctx context.Context) iter.Seq2[repo.Entry, error] {
	r.lists.Add(1)
	return r.Repo.List(ctx)
}

type flipper struct{ io.Writer }

func (w flipper) Write(p []byte) (int, error) {
	return w.Writer.Write(append([]byte{p[0] ^ 1}, p[1:]...))
}

func (r spiedRepo) Read(ctx context.Context, id repo.ID, at repo.Placement, offset, length int64, dst io.Writer) (repo.Report, error) {
	r.storedBytesRead.Add(length)
	if _, table := dst.(*bytes.Buffer); !table {
		r.reads.Add(1)
		r.bytesRead.Add(length)
	}
	if err := r.beforeRead.run(ctx, r.name); err != nil {
		return repo.Report{}, err
	}
	if r.flip.Load() == r.name {
		dst = flipper{dst}
	}
	return r.Repo.Read(ctx, id, at, offset, length, dst)
}

// hang is a repo that never answers.
func hang(ctx context.Context, _ string) error {
	<-ctx.Done()
	return ctx.Err()
}
