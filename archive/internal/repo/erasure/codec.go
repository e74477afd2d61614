package erasure

import (
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/klauspost/reedsolomon"
)

// A codecCache keeps a Reed-Solomon encoder for each N and E, since making one
// computes a matrix. The zero value is ready to use.
type codecCache struct {
	byShape sync.Map // [N, E] to reedsolomon.Encoder
}

func (cc *codecCache) codec(p placement) (reedsolomon.Encoder, error) {
	key := [2]int{p.data, p.parity}
	stored, _ := cc.byShape.Load(key)
	if codec, ok := stored.(reedsolomon.Encoder); ok {
		return codec, nil
	}
	codec, err := reedsolomon.New(p.data, p.parity, reedsolomon.WithCauchyMatrix(), reedsolomon.WithMaxGoroutines(1))
	if err != nil {
		return nil, fmt.Errorf("codec for %d+%d: %w", p.data, p.parity, err)
	}
	cc.byShape.Store(key, codec)
	return codec, nil
}

func (cc *codecCache) encodeNext(p placement, index int64, s *stripe, src io.Reader) error {
	if err := s.fill(p, index, src); err != nil || s.bytes == 0 {
		return err
	}
	codec, err := cc.codec(p)
	if err != nil {
		return err
	}
	all := slices.Repeat([]bool{true}, p.pieces())
	return codec.Encode(s.shards(all, all))
}
