package object

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

var sampleLink = &Link{BackupLink: format.BackupLink{Epoch: 2, Previous: format.ObjectID{3}, Horizon: 4}, Repos: []string{"a", "bc"}, IncompleteBefore: time.UnixMilli(5)}

func FuzzParseLink(f *testing.F) {
	const frozen = "24" + "1000000000000000000000000000000000" + "02" + "1003000000000000000000000000000000" + "04" + "05" + "02" + "0161" + "026263"
	if got := hex.EncodeToString(sampleLink.encode()); got != frozen {
		f.Fatalf("the format has changed: %s", got)
	}
	encrypted := *sampleLink
	encrypted.OnlyEncrypted = "a"
	if got := hex.EncodeToString(encrypted.encode()); got != frozen+"0161" {
		f.Fatalf("the format has changed: %s", got)
	}
	f.Add(sampleLink.encode())
	f.Add(encrypted.encode())
	f.Fuzz(func(t *testing.T, p []byte) {
		if l, err := parseLink(p); err == nil {
			if again, err := parseLink(l.encode()); err != nil || !bytes.Equal(again.encode(), l.encode()) {
				t.Fatal(l, again, err)
			}
		}
	})
}

func FuzzReadRecords(f *testing.F) {
	link := sampleLink
	n, err := NewBackupBuilder()
	if err != nil || n.Add([]format.BackupRecord{{Ino: 5}, {Ino: 6}}) != nil {
		f.Fatal(err)
	}
	whole, err := n.Finish(link)
	if err != nil {
		f.Fatal(err)
	}
	tail, err := ReadTail(bytes.NewReader(whole), int64(len(whole)))
	if err != nil || tail.Table != nil || !reflect.DeepEqual(tail.Link, link) {
		f.Fatal(tail, err)
	}
	read := func(body []byte) (inos []format.Ino, err error) {
		err = ReadRecords(bytes.NewReader(body), func(r *format.BackupRecord, _ []byte) error {
			inos = append(inos, r.Ino)
			return nil
		})
		return inos, err
	}
	if inos, err := read(whole[:tail.Start]); err != nil || !slices.Equal(inos, []format.Ino{5, 6}) {
		f.Fatal(inos, err)
	}
	for end := int64(1); end < tail.Start; end++ {
		if _, err := read(whole[:end]); err == nil {
			f.Errorf("the first %d bytes pass for the whole", end)
		}
		f.Add(whole[:end])
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		if inos, _ := read(body); slices.Contains(inos, 0) {
			t.Fatal("a record of inode 0")
		}
	})
}

func FuzzReadAuditFrame(f *testing.F) {
	rows := []format.AuditRow{{Number: 1, Value: []byte("one")}, {Number: 300, Value: []byte("two")}}
	frame, err := AuditFrame(rows)
	if err != nil {
		f.Fatal(err)
	}
	if got, err := ReadAuditFrame(bytes.NewReader(frame)); err != nil || !reflect.DeepEqual(got, rows) {
		f.Fatalf("the sample comes back as %v, %v", got, err)
	}
	if err := ReadRecords(bytes.NewReader(frame), func(*format.BackupRecord, []byte) error { return ErrMalformed }); err != nil {
		f.Fatalf("a reader of records does not pass over the frame: %v", err)
	}
	link := *sampleLink
	link.AuditLast, link.AuditBytes = 6, 7
	if got := link.encode(); !bytes.Equal(got, append(sampleLink.encode(), 0, 6, 7)) {
		f.Fatalf("the format has changed: %x", got)
	}
	f.Add(frame)
	f.Fuzz(func(t *testing.T, p []byte) {
		rows, err := ReadAuditFrame(bytes.NewReader(p))
		for i := 1; err == nil && i < len(rows); i++ {
			if rows[i].Number <= rows[i-1].Number {
				t.Fatalf("entry %d follows %d", rows[i].Number, rows[i-1].Number)
			}
		}
	})
}
