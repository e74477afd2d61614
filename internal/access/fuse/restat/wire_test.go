package restat

import (
	"bytes"
	"io"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func jobIn(dir string) job {
	return job{ID: 1, Mount: Mount{Dir: dir, Major: 2, Minor: 3}, Attrs: Attrs{Ino: 1 << 40, Size: 1<<63 - 1, Mode: 0o100644, UID: 4, GID: 5}}
}

func encode[T job | report](t testing.TB, write func(io.Writer, T) error, record T) []byte {
	t.Helper()
	var pipe bytes.Buffer
	if err := write(&pipe, record); err != nil {
		t.Fatal(err)
	}
	return pipe.Bytes()
}

func TestJobsComeThroughOnePipeInOrder(t *testing.T) {
	longest := strings.Repeat("d", unix.PathMax)
	dirs := []struct{ sent, received string }{{"/mnt/a\n\xff", "/mnt/a\n\xff"}, {"", ""}, {longest + "d", ""}, {longest, longest}}
	var pipe bytes.Buffer
	for _, dir := range dirs {
		pipe.Write(encode(t, writeJob, jobIn(dir.sent)))
	}
	for _, dir := range dirs {
		if got, err := readJob(&pipe); err != nil || got != jobIn(dir.received) {
			t.Fatalf("a job with a path of %d bytes came as %+v, %v", len(dir.sent), got, err)
		}
	}
	if _, err := readJob(&pipe); err == nil {
		t.Error("read a job from an empty pipe")
	}
}

// A job that is accepted encodes as the very bytes that were read, so a cut one is never accepted.
func FuzzReadJob(f *testing.F) {
	whole := encode(f, writeJob, jobIn("/mnt/scout"))
	f.Add(whole)
	f.Add(whole[:len(whole)-1])
	f.Add(bytes.Repeat([]byte{0xff}, len(whole)))
	f.Fuzz(func(t *testing.T, in []byte) {
		pipe := bytes.NewReader(in)
		j, err := readJob(pipe)
		if err != nil {
			return
		}
		if read, again := in[:len(in)-pipe.Len()], encode(t, writeJob, j); !bytes.Equal(read, again) {
			t.Errorf("%x came back as %x", read, again)
		}
	})
}

func FuzzReadReport(f *testing.F) {
	f.Add(encode(f, writeReport, report{ID: 1, Outcome: Applied}))
	f.Add(encode(f, writeReport, report{ID: 1 << 63, Outcome: Blocked, Finished: true}))
	f.Add(encode(f, writeReport, report{Outcome: Blocked + 1}))
	f.Fuzz(func(t *testing.T, in []byte) {
		r, err := readReport(bytes.NewReader(in))
		if err != nil {
			return
		}
		if r.Outcome > Blocked {
			t.Errorf("%x gives the outcome %d", in, r.Outcome)
		}
		if again, err := readReport(bytes.NewReader(encode(t, writeReport, r))); err != nil || again != r {
			t.Errorf("%+v came back as %+v, %v", r, again, err)
		}
	})
}
