package agent

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/archive/internal/repo/erasure"
	"github.com/scout-archive/scout/internal/config"
)

// An injectedFault is a fault of a disk or a bucket that passes.
type injectedFault string

const (
	unmounted injectedFault = "unmounted"
	full      injectedFault = "full"
	hung      injectedFault = "hung"
	ioErrors  injectedFault = "giving EIO"

	down injectedFault = "answering 503"
	// throttled fails only the requests for objects, so that the bucket looks sound.
	throttled injectedFault = "throttling objects"
	// flaky fails one request in four, in several ways.
	flaky injectedFault = "flaky"
)

const (
	diskRepo   = "disks"
	bucketRepo = "bucket"
)

// A rig is an erasure repo and perhaps an S3 repo, both real, behind faults.
//
// Scout reaches each disk by a symbolic link, and the bucket through a handler that
// fails. The oracle has a second way to both, on which no passing fault shows.
type rig struct {
	testing.TB
	dir          string
	data, parity int
	pods         int
	disks        []string // such as "p0b1"
	store        *s3mem.Backend
	// endpoints are Scout's and the oracle's; empty with no bucket.
	faultyURL, soundURL string
	// encrypted is set once the repos have a key file.
	encrypted bool

	mu       sync.Mutex // guards the rest
	rng      *rand.Rand
	ailments map[string]injectedFault // by disk, or bucketRepo
	// countdown is how many more calls on a repo come before then.
	countdown int
	then      func()
	// garble has the next object of file data written with a wrong bit.
	garble bool
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// memoryDir is where syncs cost nothing. These tests cut no power.
func memoryDir(t testing.TB) string {
	dir, err := os.MkdirTemp("/dev/shm", "scout")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func newRig(t testing.TB, rng *rand.Rand) *rig {
	r := &rig{TB: t, dir: memoryDir(t), rng: rand.New(rand.NewPCG(rng.Uint64(), 0)), ailments: map[string]injectedFault{}}
	shape := [][3]int{{2, 2, 1}, {2, 2, 1}, {2, 1, 2}, {2, 1, 1}, {1, 2, 1}}[rng.IntN(5)]
	r.data, r.parity, r.pods = shape[0], shape[1], shape[2]
	r.must(os.Mkdir(r.path("mounts"), 0o700))
	for i := range r.pods * (r.data + r.parity) {
		disk := fmt.Sprintf("p%db%d", i%r.pods, i/r.pods)
		r.disks = append(r.disks, disk)
		r.must(os.MkdirAll(r.path("disks", disk), 0o700))
		r.must(os.MkdirAll(r.path("empty", disk), 0o700))
		r.must(r.mount(disk, r.path("disks", disk)))
	}
	if rng.IntN(4) == 0 {
		r.serveBucket()
	}
	return r
}

func (r *rig) path(names ...string) string {
	return filepath.Join(append([]string{r.dir}, names...)...)
}

// mount points a disk's link at a folder, with no moment between.
func (r *rig) mount(disk, folder string) error {
	return errors.Join(os.Symlink(folder, r.path("link")), os.Rename(r.path("link"), r.path("mounts", disk)))
}

func (r *rig) serveBucket() {
	r.store = s3mem.New()
	r.must(r.store.CreateBucket("scout"))
	r.must(os.WriteFile(r.path("keys"), []byte("AWS_ACCESS_KEY_ID=a\nAWS_SECRET_ACCESS_KEY=b\n"), 0o600))
	fake := gofakes3.New(r.store).Server()
	r.soundURL = r.serve(fake.ServeHTTP)
	r.faultyURL = r.serve(func(w http.ResponseWriter, q *http.Request) { r.serveFaulty(fake, w, q) })
}

func (r *rig) serve(handler http.HandlerFunc) (url string) {
	server := httptest.NewUnstartedServer(handler)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.Start()
	r.Cleanup(server.Close)
	return server.URL
}

func (r *rig) serveFaulty(fake http.Handler, w http.ResponseWriter, q *http.Request) {
	r.mu.Lock()
	a, luck := r.ailments[bucketRepo], r.rng.IntN(12)
	r.mu.Unlock()
	switch {
	case a == down, a == throttled && strings.Contains(q.URL.Path, "/objects/"), a == flaky && luck == 0:
		_, _ = io.Copy(io.Discard, q.Body)
		w.WriteHeader(http.StatusServiceUnavailable)
		_, _ = io.WriteString(w, "<Error><Code>SlowDown</Code></Error>")
	case a == flaky && luck == 1: // it stalls, and then drops the connection
		time.Sleep(5 * time.Millisecond)
		panic(http.ErrAbortHandler)
	case a == flaky && luck == 2: // it does the work, and the answer is lost
		fake.ServeHTTP(httptest.NewRecorder(), q)
		panic(http.ErrAbortHandler)
	default:
		fake.ServeHTTP(w, q)
	}
}

// sections returns the repos' part of a configuration, as Scout or as the oracle reaches them.
func (r *rig) sections(sound bool) string {
	folder, url := "mounts", r.faultyURL
	if sound {
		folder, url = "disks", r.soundURL
	}
	common := "chunk_size = \"64K\"\npack_below = \"32K\"\n" + r.keySetting()
	text := fmt.Sprintf("[repo.%s]\ntype = \"erasure\"\npath = %q\ndata = %d\nparity = %d\npods = %d\n%s",
		diskRepo, r.path(folder, "p{pod}b{block}"), r.data, r.parity, r.pods, common)
	if url != "" {
		text += fmt.Sprintf("[repo.%s]\ntype = \"s3\"\nendpoint = %q\nbucket = \"scout\"\nregion = \"here\"\ncredentials_file = %q\n%s",
			bucketRepo, url, r.path("keys"), common)
	}
	return text
}

// injectFault gives a disk, the bucket or the key file an ailment, or with "" cures it. Any goroutine may call it.
func (r *rig) injectFault(name string, a injectedFault) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.ailments[name] = a
	if name == bucketRepo {
		return
	}
	folder := r.path("disks", name)
	if a == unmounted {
		folder = r.path("empty", name)
	}
	if name == keyFile {
		folder = r.keyTarget(a)
	}
	if err := r.mount(name, folder); err != nil {
		r.Error(err)
	}
}

func (r *rig) faultOf(name string) injectedFault {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.ailments[name]
}

func (r *rig) clearFaults() {
	for _, name := range append([]string{bucketRepo, keyFile}, r.disks...) {
		r.injectFault(name, "")
	}
}

func (r *rig) diskFault(folder string, writing bool) error {
	switch a := r.faultOf(filepath.Base(folder)); {
	case a == full && writing:
		return syscall.ENOSPC
	case a == hung:
		return repo.ErrTimeout
	case a == ioErrors:
		return syscall.EIO
	}
	return nil
}

// after has then run before the nth call on a repo from now, if there are so many before disarm.
func (r *rig) after(n int, then func()) (disarm func()) {
	set := func(n int, then func()) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.countdown, r.then = n, then
	}
	set(n, then)
	return func() { set(0, nil) }
}

func (r *rig) tick() {
	r.mu.Lock()
	r.countdown--
	due, then := r.countdown == 0, r.then
	r.mu.Unlock()
	if due {
		then()
	}
}

// openBare opens a repo with its faults, and no more.
func (r *rig) openBare(cfg config.Repo, self repo.Identity) (repo.Repo, error) {
	if cfg.Type == config.TypeErasure {
		return erasure.Driver{Faults: r.diskFault}.Open(context.Background(), cfg, self)
	}
	return backend.Open(cfg, self)
}

// open is how Scout opens a repo.
func (r *rig) open(cfg config.Repo, self repo.Identity) (repo.Repo, error) {
	if a := r.faultOf(bucketRepo); cfg.Type == config.TypeS3 && (a == down || a == flaky) {
		return nil, repo.ErrUnavailable // rather than wait for the mark for seconds
	}
	opened, err := r.openBare(cfg, self)
	if err != nil {
		return nil, err
	}
	return riggedRepo{opened, r}, nil
}

// A riggedRepo counts calls, and repeats no request: each failure is an outage that has outlasted all patience.
type riggedRepo struct {
	repo.Repo
	rig *rig
}

func impatient(ctx context.Context) context.Context { return repo.WithRetryTimeout(ctx, 0) }

func (r riggedRepo) begin(ctx context.Context) context.Context {
	r.rig.tick()
	return impatient(ctx)
}

func (r riggedRepo) Put(ctx context.Context, id repo.ID, src io.Reader) (repo.Placement, repo.Report, error) {
	r.rig.mu.Lock()
	garble := r.rig.garble
	r.rig.garble = false
	r.rig.mu.Unlock()
	if garble {
		raw, err := io.ReadAll(src)
		if err != nil {
			return nil, repo.Report{}, err
		}
		raw[0] ^= 1
		src = bytes.NewReader(raw)
	}
	return r.Repo.Put(r.begin(ctx), id, src)
}

func (r riggedRepo) Read(ctx context.Context, id repo.ID, at repo.Placement, offset, length int64, dst io.Writer) (repo.Report, error) {
	report, err := r.Repo.Read(r.begin(ctx), id, at, offset, length, dst)
	if _, transient := repo.AsTransient(err); transient {
		// A reader would otherwise wait for minutes.
		err = &repo.LostError{ID: id, Faults: []repo.Fault{{Where: bucketRepo, Err: errors.New(err.Error()), Away: true}}}
	}
	return report, err
}

func (r riggedRepo) Probe(ctx context.Context, id repo.ID, at repo.Placement) (repo.Report, error) {
	return r.Repo.Probe(r.begin(ctx), id, at)
}

func (r riggedRepo) Verify(ctx context.Context, id repo.ID, at repo.Placement, dst io.Writer) (repo.Report, error) {
	return r.Repo.Verify(r.begin(ctx), id, at, dst)
}

func (r riggedRepo) Repair(ctx context.Context, id repo.ID, at repo.Placement) (repo.Report, error) {
	return r.Repo.Repair(r.begin(ctx), id, at)
}

func (r riggedRepo) Delete(ctx context.Context, id repo.ID, at repo.Placement) error {
	return r.Repo.Delete(r.begin(ctx), id, at)
}

func (r riggedRepo) Health(ctx context.Context) (repo.Health, error) {
	return r.Repo.Health(impatient(ctx))
}

// piecesOf returns the files of a disk, but for its mark.
func (r *rig) piecesOf(disk string) map[string][]byte {
	entries, err := os.ReadDir(r.path("disks", disk))
	r.must(err)
	pieces := map[string][]byte{}
	for _, e := range entries {
		if !strings.HasPrefix(e.Name(), "scout-mark") {
			pieces[e.Name()], err = os.ReadFile(r.path("disks", disk, e.Name()))
			r.must(err)
		}
	}
	return pieces
}

// rollBack gives a disk the pieces that it had earlier, and no others.
func (r *rig) rollBack(disk string, earlier map[string][]byte) {
	for name := range r.piecesOf(disk) {
		r.must(os.Remove(r.path("disks", disk, name)))
	}
	for name, raw := range earlier {
		r.must(os.WriteFile(r.path("disks", disk, name), raw, 0o600))
	}
}

// rot flips a bit in a disk's piece of an object, if it has one. Silent rot leaves the file's time as it was.
func (r *rig) rot(disk string, id fmt.Stringer, at int, silent bool) {
	names, err := filepath.Glob(r.path("disks", disk, id.String()+".*"))
	r.must(err)
	for _, name := range names {
		info, err := os.Stat(name)
		r.must(err)
		raw, err := os.ReadFile(name)
		r.must(err)
		if len(raw) == 0 {
			continue
		}
		raw[at%len(raw)] ^= 1
		modified := time.Now()
		if silent {
			modified = info.ModTime()
		}
		r.must(errors.Join(os.WriteFile(name, raw, 0o600), os.Chtimes(name, modified, modified)))
	}
}

// expireIntents stands for the minutes after which the claim of an interrupted takeover lapses.
func (r *rig) expireIntents() {
	if r.store == nil {
		return
	}
	for _, key := range r.keysFrom("scout-claims/") {
		_, err := r.store.DeleteObject("scout", key)
		r.must(err)
	}
}

// keysOf returns the keys of an object in the bucket, or with "" of all objects.
func (r *rig) keysOf(id string) []string { return r.keysFrom("objects/" + id) }

func (r *rig) keysFrom(start string) (keys []string) {
	prefix := gofakes3.NewPrefix(&start, nil)
	list, err := r.store.ListBucket("scout", &prefix, gofakes3.ListBucketPage{})
	r.must(err)
	for _, c := range list.Contents {
		keys = append(keys, c.Key)
	}
	return keys
}

func (r *rig) rotKey(key string, at int) {
	o, err := r.store.GetObject("scout", key, nil)
	r.must(err)
	raw, err := io.ReadAll(o.Contents)
	r.must(err)
	raw[at%len(raw)] ^= 1
	_, err = r.store.PutObject("scout", key, o.Metadata, bytes.NewReader(raw), int64(len(raw)), nil)
	r.must(err)
}
