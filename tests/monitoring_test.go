package tests

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// freePorts returns addresses on loopback whose ports are in a row.
func (c *cluster) freePorts(count int) (addresses []string) {
	c.t.Helper()
	c.eventually("free ports in a row", func() bool {
		addresses = nil
		for port := 0; len(addresses) < count; port++ {
			l, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port))
			if err != nil {
				return false
			}
			defer l.Close()
			port, addresses = l.Addr().(*net.TCPAddr).Port, append(addresses, l.Addr().String())
		}
		return true
	})
	return addresses
}

// httpGet returns a page, or "" if it is not served.
func httpGet(url string) string {
	reply, err := (&http.Client{Timeout: patience}).Get(url)
	if err != nil {
		return ""
	}
	defer reply.Body.Close()
	page, err := io.ReadAll(reply.Body)
	if err != nil || reply.StatusCode != http.StatusOK {
		return ""
	}
	return string(page)
}

// metric returns a value that a node serves, or -1. The series is a name and any labels before the volume's.
func (c *cluster) metric(address, series string) float64 {
	c.t.Helper()
	sample := regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(series) + `[{,]volume="[^"]+"} (.*)`)
	found := sample.FindStringSubmatch(httpGet("http://" + address + "/metrics"))
	if found == nil {
		return -1
	}
	value, err := strconv.ParseFloat(found[1], 64)
	c.must(err)
	return value
}

func (c *cluster) awaitMetric(address, series string, least float64) {
	c.t.Helper()
	c.eventually(fmt.Sprintf("%s to reach %v at %s", series, least, address), func() bool { return c.metric(address, series) >= least })
}

// upApart is up with its standard error kept apart from its output.
func (c *cluster) upApart(flags ...string) (up *process, stderr func() string) {
	c.t.Helper()
	up = c.spawn("up", shCommand(`exec "$@" 2> stderr`, upCommand(nil, flags...).args...))
	stderr = func() string {
		text, err := os.ReadFile(c.path("stderr"))
		c.must(err)
		return string(text)
	}
	c.t.Cleanup(func() {
		if c.t.Failed() {
			c.t.Log("standard error of up:\n" + stderr())
		}
	})
	up.awaitReady()
	c.image = c.path("it's up", "volume.img")
	return up, stderr
}

func TestAHealthyRunIsCountedAndLogsNothing(t *testing.T) {
	c := newBareCluster(t, clusterOptions{})
	at := c.freePorts(3)
	writer, reader, agent := at[0], at[1], at[2]
	up, stderr := c.upApart("--metrics", writer)
	c.wantText(c.sh(`cd "it's up"; echo hello > node1/f; scoutctl archive node1/f; scoutctl release node1/f; cat node2/f`), "hello\n")

	c.awaitMetric(writer, `scout_operation_duration_seconds_count{operation="create"`, 1)
	c.awaitMetric(writer, "scout_written_bytes_total", 6)
	c.awaitMetric(writer, "scout_commit_duration_seconds_count", 1)
	c.awaitMetric(writer, "scout_released_files_total", 1)
	c.awaitMetric(reader, "scout_lock_wait_duration_seconds_count", 1)
	c.awaitMetric(reader, "scout_stage_wait_duration_seconds_count", 1)
	c.awaitMetric(reader, "scout_read_bytes_total", 6)
	c.awaitMetric(reader, `scout_volume_free_bytes{region="data"`, 1<<20)
	c.awaitMetric(agent, "scout_archived_bytes_total", 6)
	c.awaitMetric(agent, "scout_staged_bytes_total", 6)
	c.awaitMetric(reader, `scout_repo_components{repo="cold",state="ok"`, 6)
	up.stop()
	c.wantText(stderr(), "")
}

func TestEveryLineOfAJSONLogIsJSON(t *testing.T) {
	c := newBareCluster(t, clusterOptions{})
	at := c.freePorts(3)
	up, stderr := c.upApart("--log-format", "json", "--log-level", "debug", "--metrics", at[0])
	// The first node leads, and runs the embedded etcd.
	first := decode[volumeStatus](c, c.ctl("status", "--json", "it's up/node1"))[0].Nodes[0]
	// The read needs all four data pieces. The two of parity are in neighbouring folders, so one of these holds data.
	c.sh(`cd "it's up"; head -c 3M /dev/urandom > node1/f; scoutctl archive node1/f; scoutctl release node1/f
		find repo/block{1,4} -type f ! -name scout-mark -delete; cksum node2/f`)
	c.eventually("the agent to report the damage", func() bool { return strings.Contains(stderr(), "an object is damaged") })
	c.must(syscall.Kill(first.PID, syscall.SIGKILL))
	c.eventually("up to notice", func() bool { return strings.Contains(stderr(), "node1 has ended") })
	const dead = "node is dead; taking back its locks and space"
	c.eventually("a new leader to notice", func() bool { return strings.Contains(stderr(), dead) })
	up.stop()
	refusal := c.tryDaemon("mount", "missing.img", "it's up/node1", "--log-format", "json")

	logged := map[string]string{}
	for _, line := range decode[struct{ Time, Level, Msg string }](c, stderr()+refusal.stderr) {
		logged[line.Msg] = line.Level
		if line.Time == "" || line.Level == "" {
			t.Errorf("%+v", line)
		}
	}
	if logged["leading"] != "INFO" || logged["an object is damaged"] != "WARN" || logged[dead] != "WARN" ||
		logged["scoutd stops"] != "ERROR" || refusal.code != 1 {
		t.Errorf("logged %v, and %v", logged, refusal)
	}
}

func TestMetricsRefuseAnAddressThatCannotBeUsed(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	c.must(err)
	defer taken.Close()
	c.refused(c.tryDaemon("archive", c.image, "--metrics", taken.Addr().String()), 1, "give --metrics another address")
	c.refused(c.tryDaemon("archive", c.image, "--metrics", "9470"), 2, "HOST:PORT")
	c.refused(c.tryDaemon("up", "d", "--metrics", "127.0.0.1:65534"), 2, "3 ports in a row")
}
