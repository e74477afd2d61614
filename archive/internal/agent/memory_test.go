package agent

import (
	"errors"
	"fmt"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestMemoryTierStagesAndOutlivesRelease(t *testing.T) {
	s := newSite(t, 64)
	s.configure(s.repo("cold") + never)
	stopAgent := s.startAgent()
	data := random(1, 3*mib+17)
	fits, other, large := s.create(format.RootIno, "fits", data), s.create(format.RootIno, "other", data[:kib]), s.create(format.RootIno, "large", random(2, 5*mib))
	s.archive(fits, other, large)
	s.release(fits, other, large)

	c, err := member.Join(s.ctx, s.image, member.Options{Log: s.log, NoKill: true, MemoryBytes: 4 * mib})
	s.must(err)
	defer func() { s.must(c.Close(s.ctx)) }()
	if err := batch(c).Tiering().LoadMemory(s.ctx, large); !errors.Is(err, datapath.ErrNoMemory) {
		t.Errorf("loading a file over the limit gives %v", err)
	}
	s.expectState(large, inode.StateOffline)
	s.must(batch(c).Tiering().LoadMemory(s.ctx, fits))
	s.expectState(fits, inode.StateArchived)

	stopAgent()
	s.release(fits)
	s.must(batch(c).Tiering().LoadMemory(s.ctx, fits))
	(&site{TB: t, Member: c, Session: batch(c), ctx: s.ctx}).expect(fits, data)
	s.expectState(fits, inode.StateOffline)
	if m := c.Node.Data.Memory.Stats(); m.Size != 3*mib+blockdev.BlockSize || m.Hits != m.Size || m.Misses != 0 || m.Limit != 4*mib {
		t.Errorf("%+v", m)
	}
	if err := batch(c).Tiering().LoadMemory(s.ctx, other); !errors.Is(err, node.ErrNoAgent) {
		t.Errorf("loading an offline file with no agent gives %v", err)
	}
}

// BenchmarkMemoryTier reads a file through the Go API, with no tier and with one of 128 MiB.
func BenchmarkMemoryTier(b *testing.B) {
	const size = 512 * mib
	s := newSite(b, 768)
	ino, data := s.create(format.RootIno, "f", nil), random(1, mib)
	for at := uint64(0); at < size; at += mib {
		s.write(ino, data, at)
	}
	for _, w := range []struct {
		name         string
		span, step   uint64
		scatter, hot bool
	}{
		{"stream", size, mib, false, false}, {"small", size, 4 * kib, true, false},
		{"hot-stream", 64 * mib, mib, false, true}, {"hot-small", 64 * mib, 4 * kib, true, true},
	} {
		for _, limit := range []int64{0, 128 * mib} {
			b.Run(fmt.Sprintf("%s/tier=%dM", w.name, limit/mib), func(b *testing.B) {
				c, err := member.Join(s.ctx, s.image, member.Options{Log: s.log, NoKill: true, MemoryBytes: limit})
				s.must(err)
				defer func() { s.must(c.Close(s.ctx)) }()
				buf, reads := blockdev.Buffer(mib / blockdev.BlockSize)[:w.step], w.span/w.step
				read := func(i uint64) {
					if w.scatter {
						i *= 7919 // odd, so each block comes once a pass
					}
					_, _, err := batch(c).Read(s.ctx, ino, buf, i%reads*w.step, filedata.ReadOptions{})
					if err != nil {
						b.Fatal(err)
					}
				}
				for i := uint64(0); w.hot && limit > 0 && i < 2*reads; i++ {
					read(i)
				}
				b.SetBytes(int64(w.step))
				for i := uint64(0); b.Loop(); i++ {
					if !w.hot && i%reads == 0 {
						s.write(ino, data[:1], 0) // a new version, so that each pass is a first
					}
					read(i)
				}
			})
		}
	}
}
