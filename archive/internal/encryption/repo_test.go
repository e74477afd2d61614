package encryption

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/iotest"

	"filippo.io/age"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestEveryRangeComesBack(t *testing.T) {
	f, rng := newFixture(t), rand.New(rand.NewPCG(1, 1))
	for _, size := range []int64{0, 1, chunkSize - 1, chunkSize, chunkSize + 1, 2 * chunkSize, batchSize + 2*chunkSize + 5} {
		o := f.put(int(size))
		if at, got, err := f.Identify(t.Context(), o.id, StoredAt(o.at), int64(len(f.store.objects[o.id]))); !bytes.Equal(at, o.at) || got != size {
			t.Fatalf("an object of %d bytes is identified as %x of %d: %v", size, at, got, err)
		}
		for _, f.store.cell = range []int{100, payloadAt, storedChunkSize, 100_003, 4 * batchSize} {
			f.must(f.verify(o))
			f.must(f.read(o, 0, size))
			for range 4 {
				near := func() int64 { return min(max(rng.Int64N(size/chunkSize+2)*chunkSize+rng.Int64N(3)-1, 0), size) }
				a, b := near(), []int64{near(), rng.Int64N(size + 1)}[rng.IntN(2)]
				f.must(f.read(o, min(a, b), max(a, b)-min(a, b)))
			}
		}
		if _, err := f.Read(t.Context(), o.id, o.at, size, 1, io.Discard); !errors.Is(err, repo.ErrRange) {
			t.Fatalf("past the end: %v", err)
		}
	}
}

func TestARangeCostsItsChunksAndOnceTheEnds(t *testing.T) {
	f := newFixture(t)
	o := f.put(20*chunkSize + 7)
	const chunks, ends = 3 * storedChunkSize, payloadAt + 7 + tagSize
	f.must(f.read(o, 5*chunkSize+1, 2*chunkSize))
	if f.store.requests != 3 || f.store.bytesRead != chunks+ends {
		t.Fatalf("the first read took %d requests for %d bytes", f.store.requests, f.store.bytesRead)
	}
	// On a slow machine the ends would grow old.
	key := endsKey{o.id, "M"}
	e, _ := f.ends.Get(key)
	e.fetched = e.fetched.AddDate(1, 0, 0)
	f.ends.Add(key, e)
	f.must(f.read(o, 9*chunkSize, 3*chunkSize))
	if f.store.requests != 4 || f.store.bytesRead != 2*chunks+ends {
		t.Fatalf("two reads took %d requests for %d bytes", f.store.requests, f.store.bytesRead)
	}
}

func TestAFlippedBitIsALossOfWhatItTouches(t *testing.T) {
	f := newFixture(t)
	small, large := f.put(3), f.put(3*chunkSize+9)
	raw := f.store.objects[small.id]
	for i := range raw {
		raw[i] ^= 1 << (i % 8)
		if err := f.read(small, 0, 3); !repo.IsFinal(err) {
			t.Fatalf("byte %d: %v", i, err)
		}
		// With no record to go by, it must still not seem to be under another key.
		at, _, err := f.Identify(t.Context(), small.id, StoredAt(small.at), int64(len(raw)))
		if err != nil || at != nil && !bytes.Equal(at, small.at) {
			t.Fatalf("byte %d: identified as %x, %v", i, at, err)
		}
		raw[i] ^= 1 << (i % 8)
	}
	raw = f.store.objects[large.id]
	for _, i := range []int64{0, payloadAt - 1, payloadAt, chunkAt(1) - 1, chunkAt(1) + 5, chunkAt(3), int64(len(raw)) - 1} {
		f.must(f.verify(large)) // what it keeps of the ends must hide nothing
		raw[i] ^= 1
		f.wantLost(large, fmt.Sprint("byte ", i))
		if i >= payloadAt && i < chunkAt(2) {
			f.must(f.read(large, 2*chunkSize, chunkSize+9))
		}
		raw[i] ^= 1
	}
}

func TestNothingCanStandInForAnObject(t *testing.T) {
	f := newFixture(t)
	const size = 2*chunkSize + 1
	o, twin := f.put(size), f.put(size)
	own, other := f.store.objects[o.id], f.store.objects[twin.id]
	_, _, err := Wrap(f.store, f.keys, [16]byte{2}).Put(t.Context(), o.id, bytes.NewReader(o.data))
	f.must(err)
	for name, forged := range map[string][]byte{
		"another archive's":  f.store.objects[o.id],
		"another object":     other,
		"another relabelled": bytes.Replace(other, []byte(twin.id.String()), []byte(o.id.String()), 1),
		"another's chunk":    slices.Concat(own[:chunkAt(1)], other[chunkAt(1):chunkAt(2)], own[chunkAt(2):]),
		"chunks exchanged":   slices.Concat(own[:chunkAt(0)], own[chunkAt(1):chunkAt(2)], own[chunkAt(0):chunkAt(1)], own[chunkAt(2):]),
		"plain":              slices.Concat(o.data, make([]byte, len(own)-size)),
	} {
		f.store.objects[o.id] = forged
		f.wantLost(o, name)
	}
	f.store.objects[o.id] = own[:chunkAt(2)]
	o.at, _, err = f.Identify(t.Context(), o.id, StoredAt(o.at), chunkAt(2))
	f.must(err)
	o.data = o.data[:2*chunkSize]
	f.wantLost(o, "cut at a chunk")
}

func TestOthersFailuresAreNotTakenForDamage(t *testing.T) {
	f := newFixture(t)
	o := f.put(3*chunkSize + 9)
	f.store.failure = repo.ErrUnavailable
	for _, f.store.failAt = range []int64{5, chunkAt(1) + 5, chunkAt(3) + 1} {
		for _, err := range []error{f.read(o, 0, int64(len(o.data))), f.verify(o)} {
			if !errors.Is(err, repo.ErrUnavailable) || repo.IsFinal(err) {
				t.Errorf("an outage at %d: %v", f.store.failAt, err)
			}
		}
	}
	f.store.failure = nil
	r, closed := io.Pipe()
	f.must(r.Close())
	_, readErr := f.Read(t.Context(), o.id, o.at, 0, repo.ToEnd, closed)
	_, verifyErr := f.Verify(t.Context(), o.id, o.at, closed)
	if !errors.Is(readErr, io.ErrClosedPipe) || !errors.Is(verifyErr, io.ErrClosedPipe) {
		t.Errorf("a failed destination: %v, %v", readErr, verifyErr)
	}
	for _, size := range []int{0, chunkSize, chunkSize + 1} {
		src := io.MultiReader(bytes.NewReader(make([]byte, size)), iotest.ErrReader(io.ErrUnexpectedEOF))
		if _, _, err := f.Put(t.Context(), repo.NewID(), src); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("a source that fails after %d bytes: %v", size, err)
		}
	}
}

// The frozen object has the id 02 and then zeros, in the archive testArchive. Its key is for tests alone.
const (
	frozenKey    = "AGE-SECRET-KEY-1YSPJEHPG8HXCEAP8460MGE94952NE4WR40ACZGY6DL2MLG9NTNGSVTRS04"
	frozenPlain  = "kept for good"
	frozenObject = "YWdlLWVuY3J5cHRpb24ub3JnL3YxCi0+IHNjb3V0LTEgMDEwMDAwMDAwMDAwMDAwMDAwMDAwMDAwMDAwMDAwMDAgMDIwMDAwMDAwMDAw" +
		"MDAwMDAwMDAwMDAwMDAwMDAwMDAgZjdkZGE2ZmM3ZjBkZmU0NwoKLT4gWDI1NTE5IGttZW0vMzZ4SjVxZjcvWGh6SmFyM0doQjhUTUI0" +
		"ZEFlMU9jVlk3dDFaeTgKdnQwaDVkNmE3aG16T3FxdXM4My9wdnk1SHNYZzB4NXJOMHA4My9vSkdaSQotLS0gOVpBemVjMFhLdzc5dDEr" +
		"NzAzZ3NGNlh3SE1aZ2kvT0RpeEZSWmpaQUtqUQpAXFEaoyOQB8rvsmcoFy+pIYAG3JFZF7oZNycVcSzDAnYK6ftN/k+uURUJH88="
)

func newFrozen(t testing.TB) (f *fixture, raw []byte) {
	f = newFixture(t).onHost(filepath.Join(t.TempDir(), "frozen"))
	f.must(os.WriteFile(f.file, []byte(frozenKey), 0o600))
	raw, err := base64.StdEncoding.DecodeString(frozenObject)
	f.must(err)
	return f, raw
}

// readListed reads an object with only its stored bytes to go by. It returns nothing for one that is not encrypted.
func (f *fixture) readListed(raw []byte) (string, error) {
	id := repo.ID{2}
	f.store.objects[id] = raw
	at, _, err := f.Identify(f.Context(), id, repo.Placement("M"), int64(len(raw)))
	if at == nil {
		return "", err
	}
	var got bytes.Buffer
	_, err = f.Read(f.Context(), id, at, 0, repo.ToEnd, &got)
	return got.String(), err
}

func TestTheFormatIsFrozenAndIsThatOfAge(t *testing.T) {
	f, raw := newFrozen(t)
	if got, err := f.readListed(raw); err != nil || got != frozenPlain {
		t.Fatalf("got %q, %v", got, err)
	}
	o := f.put(chunkSize + 1)
	e, _ := format.SplitPlacement(o.at)
	start := fmt.Sprintf("age-encryption.org/v1\n-> scout-1 %x %s %s\n\n-> X25519 ", testArchive, o.id, e.Key)
	identity, err := age.ParseX25519Identity(frozenKey)
	f.must(err)
	plain, err := age.Decrypt(bytes.NewReader(f.store.objects[o.id]), identity)
	f.must(err)
	if got, err := io.ReadAll(plain); err != nil || !bytes.Equal(got, o.data) || !bytes.HasPrefix(f.store.objects[o.id], []byte(start)) {
		t.Fatalf("age reads %d bytes from %.200q: %v", len(got), f.store.objects[o.id], err)
	}
}

func FuzzReadListed(f *testing.F) {
	frozen, raw := newFrozen(f)
	f.Add(raw)
	f.Add(raw[:payloadAt+tagSize])
	f.Fuzz(func(t *testing.T, raw []byte) {
		frozen.TB = t
		got, err := frozen.readListed(raw)
		if got != "" && got != frozenPlain || err != nil && !repo.IsFinal(err) && !IsKeyError(err) {
			t.Fatalf("got %q, %v", got, err)
		}
	})
}

func BenchmarkRead(b *testing.B) {
	f := newFixture(b)
	o := f.put(64 << 20)
	b.SetBytes(int64(len(o.data)))
	for b.Loop() {
		_, err := f.Read(b.Context(), o.id, o.at, 0, repo.ToEnd, io.Discard)
		f.must(err)
	}
}
