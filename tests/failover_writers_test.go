package tests

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// Writers are processes of their own, made from the test binary. A file that
// the tests held open on a paused node would stop them from starting any program.
const writerEnv = "SCOUT_TEST_WRITER"

func init() {
	if name := os.Getenv(writerEnv); name != "" {
		fmt.Println("failed:", writeForever(os.Args[1], name))
		os.Exit(1)
	}
}

// writeForever makes one file after another, and names each in a journal that
// all writers share. Once both are synced, it prints when it began and ended.
func writeForever(mount, name string) error {
	if err := os.Mkdir(filepath.Join(mount, name), 0o755); err != nil {
		return err
	}
	for i := 0; ; i++ {
		began, file := time.Now(), filepath.Join(name, strconv.Itoa(i))
		if err := appendSynced(filepath.Join(mount, file), contentsOf(file)); err != nil {
			return err
		}
		if err := appendSynced(filepath.Join(mount, "journal"), []byte(file+"\n")); err != nil {
			return err
		}
		fmt.Println("synced", began.UnixNano(), time.Now().UnixNano())
		time.Sleep(50 * time.Millisecond)
	}
}

func appendSynced(path string, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	if _, err = f.Write(data); err == nil {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

func contentsOf(file string) []byte {
	source := rand.NewChaCha8(sha256.Sum256([]byte(file)))
	data := make([]byte, 1+source.Uint64()%20000)
	_, _ = source.Read(data) // never fails
	return data
}

// A writer is one run of writeForever.
type writer struct{ *process }

// A receipt is one file that fsync has acknowledged.
type receipt struct{ began, ended time.Time }

func (w writer) receipts() (all []receipt) {
	for line := range strings.Lines(w.log()) {
		var began, ended int64
		if _, err := fmt.Sscanf(line, "synced %d %d\n", &began, &ended); err == nil {
			all = append(all, receipt{time.Unix(0, began), time.Unix(0, ended)})
		}
	}
	return all
}

// firstAfter returns when the first file begun after a moment was acknowledged.
func (w writer) firstAfter(moment time.Time) (time.Time, bool) {
	all := w.receipts()
	if i := slices.IndexFunc(all, func(r receipt) bool { return r.began.After(moment) }); i >= 0 {
		return all[i].ended, true
	}
	return time.Time{}, false
}

// writers keeps a writer going on each of some mounts, and remembers all that have run.
type writers struct {
	c       *cluster
	all     []writer
	current map[*node]writer
}

func (c *cluster) startWriters(nodes ...*node) *writers {
	ws := &writers{c: c, current: map[*node]writer{}}
	for _, n := range nodes {
		ws.start(n)
	}
	ws.awaitProgress(time.Now())
	return ws
}

func (ws *writers) start(n *node) {
	if n.dir == "" {
		return
	}
	self, err := os.Executable()
	ws.c.must(err)
	name := fmt.Sprintf("w%d-%s", len(ws.all), n.name)
	w := writer{ws.c.spawn(name, command{args: []string{self, n.dir}, env: []string{writerEnv + "=" + name}})}
	ws.all, ws.current[n] = append(ws.all, w), w
}

func (ws *writers) stop(n *node) {
	if w, ok := ws.current[n]; ok {
		w.signal(syscall.SIGKILL)
		w.wait()
		delete(ws.current, n)
	}
}

// awaitProgress requires every writer but those on some nodes to get a new file
// acknowledged, with no error. It returns how long after a moment the last did.
func (ws *writers) awaitProgress(since time.Time, except ...*node) (longest time.Duration) {
	ws.c.t.Helper()
	for n, w := range ws.current {
		if slices.Contains(except, n) {
			continue
		}
		ws.c.eventually(w.name+" to go on", func() bool {
			if !w.alive() {
				ws.c.t.Fatalf("%s met an error: %s", w.name, tail(w.log(), 200))
			}
			at, ok := w.firstAfter(since)
			longest = max(longest, at.Sub(since))
			return ok
		})
	}
	return longest
}

// verify stops the writers, and requires a node to have all that was acknowledged.
func (ws *writers) verify(reader *node) {
	c := ws.c
	c.t.Helper()
	ws.awaitProgress(time.Now())
	for n := range ws.current {
		ws.stop(n)
	}
	journal, err := os.ReadFile(reader.path("journal"))
	c.must(err)
	named, files := map[string]int{}, 0
	for line := range strings.Lines(string(journal)) {
		named[strings.TrimSuffix(line, "\n")]++
	}
	for _, w := range ws.all {
		for i := range w.receipts() {
			if file := filepath.Join(w.name, strconv.Itoa(i)); named[file] == 0 {
				c.t.Fatalf("the journal has lost %s", file)
			}
			files++
		}
	}
	// A file is synced before it is named, even if its writer did not live to say so.
	for file, times := range named {
		got, err := os.ReadFile(reader.path(file))
		if times != 1 || err != nil || !bytes.Equal(got, contentsOf(file)) {
			c.t.Fatalf("%q is in the journal %d times, and has %d bytes of %d or the wrong ones: %v", file, times, len(got), len(contentsOf(file)), err)
		}
	}
	c.t.Logf("all %d acknowledged files are intact", files)
}

// summarize describes some measured times.
func summarize(times []time.Duration) string {
	sorted := slices.Sorted(slices.Values(times))
	return fmt.Sprintf("%d times, median %v, worst %v", len(sorted),
		sorted[len(sorted)/2].Round(time.Millisecond), sorted[len(sorted)-1].Round(time.Millisecond))
}
