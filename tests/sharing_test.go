package tests

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

// countedMounts are mounts that serve their metrics.
type countedMounts struct {
	*cluster
	nodes     []*node
	addresses []string
}

func newCountedMounts(t *testing.T, count int) countedMounts {
	m := countedMounts{cluster: newCluster(t, clusterOptions{size: "1G"})}
	m.addresses = m.freePorts(count)
	for i, address := range m.addresses {
		m.nodes = append(m.nodes, m.mount(fmt.Sprint("n", i), "--metrics", address))
	}
	return m
}

func (m countedMounts) total(series string) (sum int) {
	for _, address := range m.addresses {
		sum += int(m.metric(address, series))
	}
	return sum
}

// wantShared makes changes through the mounts in turn. The first few bring the sharing about, and the rest must keep it.
func (m countedMounts) wantShared(writers int, change func(who, i int)) (made int) {
	const first, rest = 30, 300
	for i := range first {
		change(i%writers, i)
	}
	shared, waits := m.total("scout_shared_changes_total"), m.total("scout_lock_wait_duration_seconds_count")
	for i := first; i < first+rest; i++ {
		change(i%writers, i)
	}
	shared, waits = m.total("scout_shared_changes_total")-shared, m.total("scout_lock_wait_duration_seconds_count")-waits
	if shared < rest*9/10 || waits > rest/10 {
		m.t.Errorf("of %d changes %d were shared, with %d waits for a lock", rest, shared, waits)
	}
	return first + rest
}

func TestMountsKeepADirectoryWhileTheyCreateInIt(t *testing.T) {
	m := newCountedMounts(t, 3)
	a, b := m.nodes[0], m.nodes[1]
	m.must(os.Mkdir(a.path("d"), 0o755))
	m.wantShared(3, func(who, i int) { m.nodes[who].write(fmt.Sprint("d/", who, "-", i), "") })

	wantLinks := func(want int) {
		t.Helper()
		var st unix.Stat_t
		m.must(unix.Stat(a.path("d"), &st))
		if int(st.Nlink) != want {
			t.Errorf("%d links, want %d", st.Nlink, want)
		}
	}
	wantLinks(2)
	// The open has its kernel ask for the directory's attributes, which it must not keep for the stat.
	m.must(os.Mkdir(b.path("d/sub1"), 0o755))
	if _, err := os.Open(a.path("d/missing")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("opening a missing name: %v", err)
	}
	m.must(os.Mkdir(b.path("d/sub2"), 0o755))
	wantLinks(4)
}

// Splice goes by the size that its kernel has, which the writers must raise without taking the file from each other.
func TestAReaderHearsOfTheGrowthOfASharedFile(t *testing.T) {
	m := newCountedMounts(t, 3)
	m.nodes[0].write("f", "")
	reader := m.nodes[2].open("f", os.O_RDONLY)
	defer reader.Close()
	writers := []*os.File{m.nodes[0].open("f", os.O_RDWR), m.nodes[1].open("f", os.O_WRONLY)}
	defer writers[0].Close()
	defer writers[1].Close()
	last := m.wantShared(2, func(who, i int) { m.must(writeRecord(writers[who], i, i)) }) - 1
	for _, f := range []*os.File{reader, writers[0]} {
		got, err := readers["splice"](f, nil, int64(last*sharedRecord))
		if err != nil || string(got) != string(recordOf(last)) {
			t.Errorf("%s ends in %d bytes that are not the last record: %v", f.Name(), len(got), err)
		}
	}
}

// A lookup under a new name gives the kernel attributes to keep, and leaves it the ACL that it had.
func TestAnACLThatWasReadWhileSharingIsTakenBack(t *testing.T) {
	m := newCountedMounts(t, 2)
	create := func(paths string) result {
		cmd := shCommand(`for path in ` + paths + `; do : > $path || exit; done`)
		cmd.user = nobody
		return m.run(cmd)
	}
	m.sh(`mkdir -m 750 n0/d; setfacl -m u:65534:rwx,u:1:rwx n0/d`)
	held := m.nodes[0].open("d", unix.O_PATH)
	defer held.Close()
	if r := create(`$(seq 30 | sed 's|.*|n1/d/b& n0/d/a&|')`); r.code != 0 || m.total("scout_shared_changes_total") == 0 {
		t.Fatalf("the directory was not shared: %v", r)
	}
	m.sh(`setfacl -x u:65534 n1/d; mv n1/d n1/e`)
	if create(`n0/e/forbidden`).code == 0 {
		t.Error("a user whose entry has left the ACL could make a file")
	}
}
