package tests

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
)

// defaultPolicy is a repo with no rules and no thresholds.
func (c *cluster) defaultPolicy() string {
	repo, _, _ := strings.Cut(c.repoConfig(), "[[rule]]")
	return repo
}

func seeded(seed, size int) []byte {
	p := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(p)
	return p
}

// overfill has each node write its share of some files, and then read those of the next node.
func (c *cluster) overfill(nodes []*node, files, size int) {
	c.t.Helper()
	name := func(i int) string { return fmt.Sprintf("%d-%d/%d", i%len(nodes), i/2000, i) }
	write := func(n *node, i int) error {
		if err := os.MkdirAll(filepath.Dir(n.path(name(i))), 0o755); err != nil {
			return err
		}
		return os.WriteFile(n.path(name(i)), seeded(i, size), 0o644)
	}
	read := func(n *node, i int) error {
		got, err := os.ReadFile(n.path(name(i)))
		if err == nil && !bytes.Equal(got, seeded(i, size)) {
			err = fmt.Errorf("%s has the wrong bytes", name(i))
		}
		return err
	}
	for phase, step := range []func(*node, int) error{write, read} {
		began, failures := time.Now(), make([]error, len(nodes))
		var running sync.WaitGroup
		for j := range nodes {
			running.Go(func() {
				for i := j; i < files && failures[j] == nil; i += len(nodes) {
					failures[j] = step(nodes[(j+phase)%len(nodes)], i)
				}
			})
		}
		running.Wait()
		c.must(errors.Join(failures...))
		c.t.Logf("phase %d took %v", phase, time.Since(began))
	}
}

func pressedPair(t *testing.T, mebibytes int) (c *cluster, nodes []*node, agent *node) {
	c = newCluster(t, clusterOptions{size: fmt.Sprint(mebibytes, "M")})
	nodes = []*node{c.mount("a"), c.mount("b")}
	nodes[0].configure(c.defaultPolicy())
	return c, nodes, c.newNode("agent", nodeOptions{agent: true}).start()
}

func TestTwoNodesWriteSixTimesTheVolume(t *testing.T) {
	size := scaled(64, 512)
	c, nodes, _ := pressedPair(t, size)
	c.overfill(nodes, 48, size<<20/8)
}

func TestSmallFilesOverfillTheVolume(t *testing.T) {
	c, nodes, _ := pressedPair(t, scaled(48, 512))
	c.overfill(nodes, scaled(4000, 200000), scaled(16<<10, 4<<10))
}

func TestAnOfflineFileOfTwiceTheVolumeCanBeRead(t *testing.T) {
	size := scaled(48, 512)
	c, _, _ := pressedPair(t, 3*size)
	c.sh(`head -c "$1"M /dev/urandom | tee a/huge | cksum > sum; scoutctl archive a/huge`, fmt.Sprint(2*size))
	c.stopAll()
	c.image = c.path("small.img")
	c.ctl("mkfs", c.image, "--size", fmt.Sprint(size, "M"))
	c.ctl("recover", c.image, "--config", "scout.toml")
	c.mount("small")
	c.newNode("heir", nodeOptions{agent: true}).start()
	c.sh(`cksum < small/huge | cmp - sum`)
	c.refused(c.tryCtl("stage", "small/huge"), 1, "no space left")
}

// A second agent takes over, so that writers never find none.
func TestAgentsAreKilledWhileTheyReleaseAndStage(t *testing.T) {
	c, nodes, first := pressedPair(t, 48)
	agents := []*node{first, c.newNode("second", nodeOptions{agent: true}).start()}
	done := make(chan struct{})
	go func() {
		defer close(done)
		c.overfill(nodes, scaled(160, 4000), 1<<20)
	}()
	rng, kills := rand.New(rand.NewPCG(5, 2)), 0
	for running := true; running; {
		select {
		case <-done:
			running = false
		case <-time.After(time.Duration(rng.IntN(400)) * time.Millisecond):
			agents[kills%2].kill()
			agents[kills%2].start()
			kills++
		}
	}
	t.Logf("%d kills", kills)
	if kills == 0 {
		t.Fatal("the work ended before any kill")
	}
	c.ctl("repo", "gc", nodes[0].dir)
	c.wantText(c.ctl("repo", "gc", nodes[0].dir), "cold: nothing to do\n")
	c.ctl("repo", "scrub", nodes[0].dir)
}
