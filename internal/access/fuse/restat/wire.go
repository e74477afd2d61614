package restat

import (
	"encoding/binary"
	"fmt"
	"io"

	"golang.org/x/sys/unix"
)

// The daemon writes jobs to the helper's standard input, and reads reports from its
// standard output. Both ends are the same program file, so the records carry no version.

var byteOrder = binary.LittleEndian

// A job asks for one stat. On the pipe it is a jobHeader, and then the bytes of Mount.Dir.
type job struct {
	ID    uint64
	Mount Mount
	Attrs Attrs
}

// jobHeader is the part of a job that has a fixed size.
type jobHeader struct {
	ID           uint64
	Attrs        Attrs
	Major, Minor uint32
	DirLength    uint16
}

// A report gives a job's outcome. One without Finished is followed by one with it.
// On the pipe it is its fields, in order.
type report struct {
	ID       uint64
	Outcome  Outcome
	Finished bool
}

func writeJob(w io.Writer, j job) error {
	dir := j.Mount.Dir
	if len(dir) > unix.PathMax {
		dir = "" // The helper could not open it, and goes on to the mount table in either case.
	}
	header := jobHeader{ID: j.ID, Attrs: j.Attrs, Major: j.Mount.Major, Minor: j.Mount.Minor, DirLength: uint16(len(dir))}
	record, err := binary.Append(nil, byteOrder, header)
	if err != nil {
		return err
	}
	_, err = w.Write(append(record, dir...))
	return err
}

func readJob(r io.Reader) (job, error) {
	var header jobHeader
	if err := binary.Read(r, byteOrder, &header); err != nil {
		return job{}, err
	}
	if header.DirLength > unix.PathMax {
		return job{}, fmt.Errorf("job %d has a path of %d bytes", header.ID, header.DirLength)
	}
	dir := make([]byte, header.DirLength)
	if _, err := io.ReadFull(r, dir); err != nil {
		return job{}, err
	}
	return job{ID: header.ID, Mount: Mount{Dir: string(dir), Major: header.Major, Minor: header.Minor}, Attrs: header.Attrs}, nil
}

func writeReport(w io.Writer, r report) error { return binary.Write(w, byteOrder, r) }

func readReport(r io.Reader) (report, error) {
	var got report
	if err := binary.Read(r, byteOrder, &got); err != nil {
		return report{}, err
	}
	if got.Outcome > Blocked {
		return report{}, fmt.Errorf("job %d has the unknown outcome %d", got.ID, got.Outcome)
	}
	return got, nil
}
