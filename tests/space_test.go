package tests

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func smallPair(t *testing.T) (c *cluster, a, b *node) {
	c = newCluster(t, clusterOptions{size: "64M"})
	return c, c.mount("a"), c.mount("b")
}

func TestSpaceFreedOnOneNodeServesAnother(t *testing.T) {
	c, a, b := smallPair(t)
	// Each file takes most of the volume, including what the other node holds in its pool.
	data := make([]byte, a.freeBytes()-1<<20)
	for i := range scaled(6, 100) {
		writer, deleter := a, b
		if i%3 == 2 {
			writer, deleter = b, a
		}
		deleter.write("small", "starts a pool")
		c.must(os.WriteFile(writer.path("big"), data, 0o644))
		c.must(errors.Join(os.Remove(deleter.path("big")), os.Remove(deleter.path("small"))))
	}
}

// fill calls add until it fails, which must be with ENOSPC, and returns how often it did not.
func fill(c *cluster, add func(i int) error) int {
	c.t.Helper()
	for i := 0; ; i++ {
		if err := add(i); errors.Is(err, unix.ENOSPC) {
			return i
		} else if err != nil {
			c.t.Fatalf("step %d: %v, want ENOSPC in the end", i, err)
		}
	}
}

func TestAFullVolumeRefusesThenRecovers(t *testing.T) {
	c, a, b := smallPair(t)
	empty := a.freeBytes()
	b.write("kept", "kept")
	for round := range 2 {
		big, chunk := a.open("big", os.O_WRONLY|os.O_CREATE), bytes.Repeat([]byte{7}, 64<<10)
		chunks := fill(c, func(int) error { _, err := big.Write(chunk); return err })
		c.must(errors.Join(big.Sync(), big.Close()))
		if written := int64(chunks * len(chunk)); written < empty-int64(2*len(chunk)) {
			t.Fatalf("round %d: ENOSPC after %d of %d bytes", round, written, empty)
		}

		random, value := rand.NewChaCha8([32]byte{}), make([]byte, 16<<10)
		files := fill(c, func(i int) error {
			path := []*node{a, b}[i/16%2].path(fmt.Sprint("f", i))
			if err := os.WriteFile(path, nil, 0o644); err != nil {
				return err
			}
			_, _ = random.Read(value) // never fails
			return unix.Setxattr(path, "user.ballast", value, 0)
		})
		if stored := files * len(value); stored < 2<<20 {
			t.Fatalf("round %d: ENOSPC after %d bytes of metadata in a region of 8 MiB", round, stored)
		}
		a.expect("kept", "kept")
		c.sh(`rm b/f* b/big`)
		c.eventually("the space to return", func() bool { return a.freeBytes() == empty-4096 })
	}
}
