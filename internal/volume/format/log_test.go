package format

import (
	"bytes"
	"testing"
)

func FuzzParseLogPart(f *testing.F) {
	f.Add(SplitLogRecord(&Commit{Term: 3, Number: 9}, []byte("items"))[0].Encode())
	f.Fuzz(func(t *testing.T, p []byte) {
		part, err := ParseLogPart(p)
		if err != nil {
			return
		}
		if again, err := ParseLogPart(part.Encode()); err != nil || !bytes.Equal(again.Encode(), part.Encode()) {
			t.Fatalf("%+v came back as %+v: %v", part, again, err)
		}
		if c, _, taken := JoinLogRecord([]LogPart{part}, part.Number); taken > 0 && c.Number != part.Number {
			t.Fatalf("record %d holds commit %d", part.Number, c.Number)
		}
	})
}

func TestALogRecordIsReadOnlyWhole(t *testing.T) {
	for size := logPartBytes - 120; size < 3*logPartBytes; size += 7 {
		want, items := Commit{Term: 2, Number: 5, Coordinator: "etcd"}, bytes.Repeat([]byte{byte(size)}, size)
		parts := SplitLogRecord(&want, items)
		if c, got, taken := JoinLogRecord(append(parts, LogPart{}), 5); c != want || !bytes.Equal(got, items) || taken != len(parts) {
			t.Fatalf("a record with %d bytes of items comes back as %+v with %d, from %d parts", size, c, len(got), taken)
		}
		parts[size%len(parts)] = LogPart{}
		if _, _, taken := JoinLogRecord(parts, 5); taken != 0 {
			t.Fatalf("a record with %d bytes of items is read without a part", size)
		}
	}
}
