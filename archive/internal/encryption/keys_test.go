package encryption

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"strings"
	"testing"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/keyfile"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (f *fixture) wantKeyError(err error, key format.KeyID) {
	f.Helper()
	if !IsKeyError(err) || repo.IsFinal(err) || errors.Is(err, fs.ErrNotExist) ||
		!strings.Contains(err.Error(), key.String()) || !strings.Contains(err.Error(), f.file) {
		f.Fatalf("got %v; want an error that names key %s and %s", err, key, f.file)
	}
}

func (f *fixture) tryPut() error {
	_, _, err := f.Put(f.Context(), repo.NewID(), bytes.NewReader(nil))
	return err
}

func (f *fixture) addKey() format.KeyID {
	id, err := keyfile.Add(f.file)
	f.must(err)
	return id
}

func keyOf(o stored) format.KeyID { return (&format.Object{Placement: o.at}).EncryptionKey() }

func TestEveryCallNeedsTheKeyThatIsOnDiskNow(t *testing.T) {
	f := newFixture(t)
	o := f.put(2 * chunkSize)
	wantRefused := func(f *fixture) {
		t.Helper()
		_, probed := f.Probe(t.Context(), o.id, o.at)
		for _, err := range []error{f.read(o, 0, 1), f.verify(o), probed} {
			f.wantKeyError(err, f.key)
		}
	}
	wantRefused(f.onHost(""))
	for _, spoil := range []func() error{
		func() error { return nil },
		func() error { return os.WriteFile(f.file, []byte("garbage"), 0o600) },
		func() error { return os.Rename(newFixture(t).file, f.file) },
	} {
		f.must(errors.Join(f.read(o, 0, 1), f.tryPut(), f.keys.Check(t.Context())))
		f.must(errors.Join(os.Rename(f.file, f.file+".away"), spoil()))
		wantRefused(f)
		f.wantKeyError(f.tryPut(), f.key)
		f.wantKeyError(f.keys.Check(t.Context()), f.key)
		f.must(os.Rename(f.file+".away", f.file))
	}
}

func TestVerifyChecksThePiecesWithoutTheKey(t *testing.T) {
	f := newFixture(t)
	o := f.put(2 * chunkSize)
	f.must(os.Remove(f.file))
	f.store.failure, f.store.failAt = &repo.LostError{Final: true}, chunkSize
	if err := f.verify(o); !repo.IsFinal(err) {
		t.Fatal(err)
	}
}

func TestHostsWithOtherKeysDoNotBothWrite(t *testing.T) {
	a := newFixture(t)
	first := a.put(1)
	b := a.withCopy()
	b.must(b.read(first, 0, 1))
	added, rival := a.addKey(), b.addKey()
	second := a.put(1)
	if keyOf(first) != a.key || keyOf(second) != added {
		t.Fatalf("the objects are under %v and %v", keyOf(first), keyOf(second))
	}
	a.must(errors.Join(a.read(first, 0, 1), b.read(first, 0, 1)))
	for _, err := range []error{b.tryPut(), b.read(second, 0, 1), b.keys.Check(t.Context())} {
		b.wantKeyError(err, added)
	}

	// Once both have both keys, though in another order, they settle on one.
	ofA, errA := os.ReadFile(a.file)
	ofB, errB := os.ReadFile(b.file)
	a.must(errors.Join(errA, errB, os.WriteFile(a.file, append(ofA, ofB...), 0o600), os.WriteFile(b.file, append(ofB, ofA...), 0o600)))
	for _, host := range []*fixture{a, b, a, b} {
		if got := keyOf(host.put(1)); got != rival {
			t.Fatalf("an object is under %v; want %v", got, rival)
		}
	}
}

func TestOnlyAKeyThatIsGivenUpMakesALoss(t *testing.T) {
	f := newFixture(t)
	o := f.put(1)
	f.must(f.onHost(f.file, f.key.String()).read(o, 0, 1))
	without := f.onHost(newFixture(t).file, f.key.String())
	without.wantLost(o, "a lost key")
	without.must(errors.Join(without.keys.Check(t.Context()), without.read(without.put(1), 0, 1)))
}
