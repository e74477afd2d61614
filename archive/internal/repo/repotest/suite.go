// Package repotest holds the tests that every kind of repo must pass.
package repotest

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/internal/config"
)

// Run tests the promises of repo.Repo and of package backend. Each call of
// fresh must describe a new, empty store.
func Run(t *testing.T, fresh func(*testing.T) config.Repo) {
	for name, test := range map[string]func(*fixture){
		"RoundTrip": roundTrip, "Ranges": ranges, "SameIDTwice": sameIDTwice, "ListAndDelete": listAndDelete,
		"FailedPut": failedPut, "FailedDestination": failedDestination, "Concurrent": concurrent,
		"BadPlacement": badPlacement, "Ownership": ownership, "ReadOnly": readOnly, "OtherArchive": otherArchive,
		"MarkedEncrypted": markedEncrypted,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := &fixture{T: t, cfg: fresh(t), self: repo.Identity{Archive: [16]byte{1}, Volume: [16]byte{2}, Epoch: 1}}
			f.want(backend.Init(t.Context(), f.cfg, nil, f.self), nil)
			f.repo = f.open(f.self)
			test(f)
		})
	}
}

// large is more than one stripe or upload part of any repo.
const large = 9<<20 + 17

func roundTrip(f *fixture) {
	for _, size := range []int{0, 1, 4096, 100_003, large} {
		o := f.put(size)
		f.check(f.repo, o)
		for _, examine := range []func(context.Context, repo.ID, repo.Placement) (repo.Report, error){f.repo.Probe, f.repo.Repair} {
			if report, err := examine(f.Context(), o.id, o.at); err != nil || report.Degraded() {
				f.Fatalf("%d bytes: %+v, %v", size, report, err)
			}
		}
		var got bytes.Buffer
		if report, err := f.repo.Verify(f.Context(), o.id, o.at, &got); err != nil || report.Degraded() || !bytes.Equal(got.Bytes(), o.data) {
			f.Fatalf("verifying %d bytes: got %d, %+v, %v", size, got.Len(), report, err)
		}
	}
	health, err := f.repo.Health(f.Context())
	if err != nil || health.Owner != f.self || health.Margin < 0 || health.Components[0].Err != nil {
		f.Fatalf("health: %+v, %v", health, err)
	}
}

func ranges(f *fixture) {
	o := f.put(large)
	rng := rand.New(rand.NewPCG(1, 1))
	spans := [][2]int64{{0, 0}, {large, 0}, {large - 1, 1}, {0, 1}}
	for range 12 {
		offset := rng.Int64N(large)
		spans = append(spans, [2]int64{offset, rng.Int64N(large-offset) >> rng.IntN(16)})
	}
	for _, s := range spans {
		var got bytes.Buffer
		_, err := f.repo.Read(f.Context(), o.id, o.at, s[0], s[1], &got)
		if err != nil || !bytes.Equal(got.Bytes(), o.data[s[0]:s[0]+s[1]]) {
			f.Fatalf("%d bytes from %d: got %d, %v", s[1], s[0], got.Len(), err)
		}
	}
	for _, s := range [][2]int64{{-1, 1}, {0, large + 1}, {large + 1, 0}, {large + 1, repo.ToEnd}, {1, 1<<63 - 1}, {0, -2}} {
		_, err := f.repo.Read(f.Context(), o.id, o.at, s[0], s[1], io.Discard)
		f.want(err, repo.ErrRange)
	}
}

func sameIDTwice(f *fixture) {
	first := f.put(1000)
	second := object{id: first.id, data: contents(repo.NewID(), 1000)}
	var err error
	second.at, _, err = f.repo.Put(f.Context(), second.id, bytes.NewReader(second.data))
	f.want(err, nil)
	f.check(f.repo, first)
	f.wantListed(first, second)
	f.want(f.repo.Delete(f.Context(), first.id, first.at), nil)
	f.check(f.repo, second)
}

func listAndDelete(f *fixture) {
	var objects []object
	for size := range 12 {
		objects = append(objects, f.put(size))
	}
	for _, e := range f.wantListed(objects...) {
		if time.Since(e.ModTime).Abs() > time.Hour {
			f.Errorf("%s was written at %v", e.ID, e.ModTime)
		}
	}
	for _, err := range f.repo.List(f.Context()) {
		f.want(err, nil)
		break // an iterator that went on would panic
	}
	gone := objects[11]
	f.want(f.repo.Delete(f.Context(), gone.id, gone.at), nil)
	f.want(f.repo.Delete(f.Context(), gone.id, gone.at), nil)
	f.wantListed(objects[:11]...)
	_, err := f.repo.Read(f.Context(), gone.id, gone.at, 0, repo.ToEnd, io.Discard)
	if _, lost := errors.AsType[*repo.LostError](err); !lost {
		f.Fatalf("reading a deleted object: %v", err)
	}
	_, err = f.repo.Probe(f.Context(), gone.id, gone.at)
	if lost, ok := errors.AsType[*repo.LostError](err); !ok || !lost.Final {
		f.Fatalf("probing a deleted object: %v", err)
	}
}

func failedPut(f *fixture) {
	for _, size := range []int{10, large} {
		src := io.MultiReader(bytes.NewReader(make([]byte, size)), iotest.ErrReader(io.ErrUnexpectedEOF))
		_, _, err := f.repo.Put(f.Context(), repo.NewID(), src)
		f.want(err, io.ErrUnexpectedEOF)
	}
	ctx, cancel := context.WithCancel(f.Context())
	defer cancel()
	_, _, err := f.repo.Put(ctx, repo.NewID(), io.MultiReader(bytes.NewReader(make([]byte, large)), atEnd(cancel)))
	f.want(err, context.Canceled)
	// A loaded machine may have cut the clean-up short.
	for e, err := range f.repo.List(f.Context()) {
		if err != nil || e.Kind != repo.Leftover {
			f.Fatalf("after failed writes: %+v, %v", e, err)
		}
	}
}

func failedDestination(f *fixture) {
	o := f.put(large)
	r, w := io.Pipe()
	f.want(r.Close(), nil)
	_, err := f.repo.Read(f.Context(), o.id, o.at, 0, repo.ToEnd, w)
	f.want(err, io.ErrClosedPipe)
}

func concurrent(f *fixture) {
	objects := make([]object, 8)
	var wg sync.WaitGroup
	for i := range objects {
		wg.Go(func() {
			o := object{id: repo.NewID()}
			o.data = contents(o.id, 50_000*i)
			var err error
			o.at, _, err = f.repo.Put(f.Context(), o.id, bytes.NewReader(o.data))
			if err != nil {
				f.Error(err)
				return
			}
			f.check(f.repo, o)
			objects[i] = o
		})
	}
	wg.Wait()
	f.wantListed(objects...)
}

func badPlacement(f *fixture) {
	o := f.put(10)
	for _, at := range []repo.Placement{nil, o.at[:5], bytes.Repeat([]byte{0xff}, len(o.at))} {
		_, err := f.repo.Read(f.Context(), o.id, at, 0, 1, io.Discard)
		f.want(err, repo.ErrPlacement)
		f.want(f.repo.Delete(f.Context(), o.id, at), repo.ErrPlacement)
	}
}

func ownership(f *fixture) {
	ctx, o := f.Context(), f.put(10)
	successor, err := backend.Owner(ctx, f.cfg)
	if err != nil || successor != f.self {
		f.Fatalf("owner: %+v, %v", successor, err)
	}
	successor.Volume = [16]byte{3}
	f.want(backend.TakeOwnership(ctx, f.cfg, successor), repo.ErrNotOwner)
	successor.Epoch++
	_, _, err = f.open(successor).Put(ctx, repo.NewID(), bytes.NewReader(nil))
	f.want(err, repo.ErrNotOwner)

	// The repo changes hands in the middle of a write.
	takeOver := atEnd(func() {
		if err := backend.TakeOwnership(ctx, f.cfg, successor); err != nil {
			f.Error(err)
		}
	})
	_, _, err = f.repo.Put(ctx, repo.NewID(), takeOver)
	f.want(err, repo.ErrNotOwner)
	_, _, err = f.repo.Put(ctx, repo.NewID(), bytes.NewReader(nil))
	f.want(err, repo.ErrNotOwner)
	f.want(f.repo.Delete(ctx, o.id, o.at), repo.ErrNotOwner)
	f.want(backend.Init(ctx, f.cfg, &f.cfg, f.self), repo.ErrNotOwner)
	f.want(backend.TakeOwnership(ctx, f.cfg, f.self), repo.ErrNotOwner)
	f.check(f.repo, o)

	f.want(backend.TakeOwnership(ctx, f.cfg, successor), nil)
	f.want(backend.Init(ctx, f.cfg, nil, successor), nil)
	f.repo = f.open(successor)
	f.wantListed(o, f.put(10))
	f.want(f.repo.Delete(ctx, o.id, o.at), nil)
}

func readOnly(f *fixture) {
	ctx, o := f.Context(), f.put(10)
	reader := repo.Identity{Archive: f.self.Archive, Epoch: 9, ReadOnly: true}
	r := f.open(reader)
	f.check(r, o)
	_, _, err := r.Put(ctx, repo.NewID(), bytes.NewReader(nil))
	f.want(err, repo.ErrReadOnly)
	_, err = r.Repair(ctx, o.id, o.at)
	f.want(err, repo.ErrReadOnly)
	f.want(r.Delete(ctx, o.id, o.at), repo.ErrReadOnly)
	f.want(backend.Init(ctx, f.cfg, nil, reader), repo.ErrReadOnly)
	f.want(backend.TakeOwnership(ctx, f.cfg, reader), repo.ErrReadOnly)
	f.wantListed(o, f.put(10))
}

func otherArchive(f *fixture) {
	foreign := repo.Identity{Archive: [16]byte{9}, Volume: [16]byte{9}, Epoch: 9}
	_, err := backend.Open(f.cfg, foreign)
	f.want(err, repo.ErrForeign)
	f.want(backend.Init(f.Context(), f.cfg, nil, foreign), repo.ErrForeign)
	f.want(backend.TakeOwnership(f.Context(), f.cfg, foreign), repo.ErrForeign)
	renamed := f.cfg
	renamed.Name += "2"
	f.want(backend.Init(f.Context(), renamed, nil, f.self), repo.ErrForeign)
	f.want(backend.Init(f.Context(), f.cfg, &f.cfg, f.self), nil)
	f.check(f.repo, f.put(10))
}

func markedEncrypted(f *fixture) {
	ctx, o := f.Context(), f.put(100)
	plain, encrypted := f.cfg, f.cfg
	encrypted.KeyFile = "/never/read"
	f.want(backend.Check(ctx, encrypted, &plain, f.self), nil)
	f.want(backend.Check(ctx, plain, &plain, f.self), nil)
	f.want(backend.Init(ctx, encrypted, &plain, f.self), nil)
	f.want(backend.Init(ctx, plain, nil, f.self), repo.ErrEncrypted)
	f.check(f.repo, o)

	heir := repo.Identity{Archive: f.self.Archive, Volume: [16]byte{3}, Epoch: f.self.Epoch + 1}
	f.want(backend.TakeOwnership(ctx, encrypted, heir), nil)
	f.want(backend.Check(ctx, plain, &plain, heir), repo.ErrEncrypted)
	f.want(backend.Init(ctx, encrypted, &encrypted, heir), nil)
}
