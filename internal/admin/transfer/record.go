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

// eachPage passes the records of a spool, a page at a time.
func (j *job) eachPage(s *records, visit func([]record)) {
	p := pager[record]{full: func(page []record) {
		if !j.stopped() {
			visit(page)
		}
	}}
	j.check(s.Each(p.add))
	p.flush()
}

// replay passes the paths of a spool, a page at a time, described afresh.
func (j *job) replay(s *records, visit func([]tree.Entry)) {
	j.eachPage(s, func(page []record) { visit(j.describe(pathsOf(page))) })
}

// describe returns the entries of some paths in a, and reports those that have none.
func (j *job) describe(paths []string) []tree.Entry { return j.dropFailed(j.stat(j.a, paths)) }

func pathsOf(page []record) []string {
	paths := make([]string, len(page))
	for i, r := range page {
		paths[i] = r.path
	}
	return paths
}

// A pager gathers values, and gives each page away when it is full.
type pager[T any] struct {
	full func([]T)
	page []T
}

func (p *pager[T]) add(value T) {
	p.page = append(p.page, value)
	if len(p.page) == tree.PageEntries {
		p.flush()
	}
}

func (p *pager[T]) flush() {
	if len(p.page) > 0 {
		p.full(p.page)
	}
	p.page = nil
}
