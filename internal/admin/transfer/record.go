package transfer

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"io"
	"strings"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/sys/spool"
)

// spoolMemory is how much of each spool is kept in memory.
const spoolMemory = 8 << 20

// A record is a path that waits for a later phase, in the order of its key.
type record struct{ key, path string }

type records = spool.Spool[record]

var recordFormat = spool.Format[record]{
	Compare: func(a, b record) int { return cmp.Or(strings.Compare(a.key, b.key), strings.Compare(a.path, b.path)) },
	Size:    func(r record) int { return len(r.key) + len(r.path) + 64 },
	Append:  appendRecord,
	Read:    readRecord,
}

func newRecords() *records { return spool.New(recordFormat, spoolMemory) }

func appendRecord(p []byte, r record) []byte {
	p = binary.BigEndian.AppendUint16(p, uint16(len(r.key)))
	p = binary.BigEndian.AppendUint16(p, uint16(len(r.path)))
	return append(append(p, r.key...), r.path...)
}

func readRecord(in *bufio.Reader) (record, error) {
	var lengths [4]byte
	if _, err := io.ReadFull(in, lengths[:]); err != nil {
		return record{}, err
	}
	key := int(binary.BigEndian.Uint16(lengths[:]))
	buf := make([]byte, key+int(binary.BigEndian.Uint16(lengths[2:])))
	_, err := io.ReadFull(in, buf)
	return record{string(buf[:key]), string(buf[key:])}, err
}

// replay passes the paths of a spool that keep accepts, a page at a time, described afresh.
func (j *job) replay(s *records, keep func(record) bool, visit func([]tree.Entry)) {
	var paths []string
	flush := func() {
		if len(paths) > 0 && !j.stopped() {
			visit(j.dropFailed(j.stat(&j.a, paths)))
		}
		paths = paths[:0]
	}
	j.check(s.Each(func(r record) {
		if keep == nil || keep(r) {
			paths = append(paths, r.path)
			if len(paths) == tree.PageEntries {
				flush()
			}
		}
	}))
	flush()
}

// eachLinkPair passes pages of pairs, concurrently: the first path with a key, and each other with that key.
func (j *job) eachLinkPair(s *records, visit func(firsts, others []string)) {
	var first record
	var firsts, others []string
	start := func(firsts, others []string) { j.movers.start(func() { visit(firsts, others) }) }
	j.check(s.Each(func(r record) {
		if r.key != first.key {
			first = r
			return
		}
		firsts = append(firsts, first.path)
		others = append(others, r.path)
		if len(others) == tree.PageEntries {
			start(firsts, others)
			firsts, others = nil, nil
		}
	}))
	start(firsts, others)
	j.movers.wait()
}
