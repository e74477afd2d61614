package s3

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
)

var frozen = object{archive: [16]byte{1}, id: repo.ID{2}, tag: tagObject, attempt: 3}

func TestFrozenObject(t *testing.T) {
	const want = "30313269660b0b2a8cbb5563a753f70354d5d99b2774dc63550fc76efc11a43706292f" +
		"530000000000000003000000000000000301000000000000000000000000000000" +
		"0200000000000000000000000000000053434f5554533331" +
		"36ec7e5be0ad4e874f91657f0bd28ef64dc4aef6f0093f150de4ffbe6f8aa1a1"
	part, err := (&encoder{object: frozen, src: strings.NewReader("012")}).nextPart()
	if got := fmt.Sprintf("%x", part); err != nil || got != want {
		t.Fatalf("the format has changed: %v\n got %s\nwant %s", err, got, want)
	}
}

func TestCredentials(t *testing.T) {
	t.Setenv(keyID, "id")
	t.Setenv(keySecret, "")
	if _, err := loadKeys(""); err == nil {
		t.Error("half of a key was accepted")
	}
	t.Setenv(keySecret, "secret")
	if _, err := loadKeys(""); err != nil {
		t.Error(err)
	}
	if _, err := loadKeys(t.TempDir() + "/absent"); err == nil {
		t.Error("a missing file fell back to the environment")
	}
	values, err := parseCredentials([]byte("\ufeffexport AWS_SECRET_ACCESS_KEY='a=b'\r\n# AWS_ACCESS_KEY_ID=old\r\n"))
	if err != nil || len(values) != 1 || values[keySecret] != "a=b" {
		t.Errorf("%q, %v", values, err)
	}
	if _, err := parseCredentials([]byte("aws_access_key_id=a\naws_access_key_id=b")); err == nil {
		t.Error("two profiles were accepted")
	}
}

func FuzzDecoders(f *testing.F) {
	f.Add(frozen.trailer())
	f.Add([]byte("aws_access_key_id = a"))
	r := naming{archive: frozen.archive}
	f.Add([]byte(r.key(frozen)))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if o, ok := r.identify(frozen, raw); ok && !bytes.HasPrefix(raw, o.placement()) {
			t.Errorf("trailer %x gave %+v", raw, o)
		}
		if o, ok := r.parseKey(string(raw), tagObject); ok && r.key(o) != string(raw) {
			t.Errorf("key %q gave %+v", raw, o)
		}
		if m, err := repo.DecodeMark[repo.Mark](raw, errBadMark); err == nil && (m.Version < 1 || m.Version > repo.MarkVersion) {
			t.Errorf("mark %q gave %+v", raw, m)
		}
		if values, _ := parseCredentials(raw); len(values) > 3 {
			t.Errorf("credentials %q gave %q", raw, values)
		}
	})
}

func FuzzHeaders(f *testing.F) {
	f.Add("bytes 5-9/10", int64(5))
	f.Add("120", int64(0))
	f.Add("Fri, 31 Dec 1999 23:59:59 GMT", int64(0))
	f.Fuzz(func(t *testing.T, header string, offset int64) {
		if length, err := rangeLength(header, 7, max(offset, 0), 100); err == nil && (length < 1 || length > 100) {
			t.Errorf("Content-Range %q gave %d bytes", header, length)
		}
		if wait := parseRetryAfter(header, time.Unix(1<<29, 0)); wait < 0 || wait > maxRetryAfter {
			t.Errorf("Retry-After %q gave %v", header, wait)
		}
	})
}

func TestRetryAfterIsSecondsOrADate(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	for header, want := range map[string]time.Duration{
		"7": 7 * time.Second, "Tue, 01 Jan 2030 00:01:00 GMT": time.Minute, "Mon, 31 Dec 2029 00:00:00 GMT": 0, "": 0, "-1": 0, "soon": 0,
	} {
		if got := parseRetryAfter(header, now); got != want {
			t.Errorf("%q gave %v; want %v", header, got, want)
		}
	}
}
