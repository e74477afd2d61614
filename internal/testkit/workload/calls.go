package workload

import (
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"runtime"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

const (
	workers    = 2
	page       = 4 << 10
	mib        = 1 << 20
	smallSize  = 3901  // the size of a file in IO500's mdtest-hard
	hardRecord = 47008 // the size of a record in its ior-hard
	lineSize   = 100   // of an append to a log
)

// inParallel runs work once for each worker, all at once.
func inParallel(work func(worker int) error) error {
	var all errgroup.Group
	for worker := range workers {
		all.Go(func() error { return work(worker) })
	}
	return all.Wait()
}

// asNobody runs work with the file permissions of a user who owns nothing.
func asNobody(work func() error) error {
	const nobody = 65534
	runtime.LockOSThread() // the kernel keeps this user for each thread
	defer runtime.UnlockOSThread()
	before, _ := unix.SetfsuidRetUid(nobody)
	defer func() { _ = unix.Setfsuid(before) }()
	// The call reports no failure, so only a second one shows whether it worked.
	if now, _ := unix.SetfsuidRetUid(nobody); now != nobody {
		return errors.New("only root can act as another user")
	}
	return work()
}

// content returns bytes that do not compress, and are the same for the same arguments.
func content(worker, index, size int) []byte {
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], uint64(worker)<<32|uint64(index))
	p := make([]byte, size)
	_, _ = rand.NewChaCha8(seed).Read(p) // it never fails
	return p
}

// stamp numbers a record in place, which costs far less than new content.
func stamp(record []byte, number int) []byte {
	binary.LittleEndian.PutUint64(record, uint64(number))
	return record
}

// createFile bypasses package os, whose extra system calls would be timed too.
func createFile(path string, data []byte) error { return create(path, data, false) }

// createSynced is createFile with an fsync.
func createSynced(path string, data []byte) error { return create(path, data, true) }

func create(path string, data []byte, sync bool) error {
	fd, err := unix.Open(path, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o644)
	if err != nil {
		return pathError("create", path, err)
	}
	if len(data) > 0 {
		var n int
		n, err = unix.Write(fd, data)
		if err == nil && n < len(data) {
			err = io.ErrShortWrite
		}
	}
	if err == nil && sync {
		err = unix.Fsync(fd)
	}
	return pathError("write", path, errors.Join(err, unix.Close(fd)))
}

// readFile makes one read, of a byte more than the file should have.
func readFile(path string, size int) ([]byte, error) {
	fd, err := unix.Open(path, unix.O_RDONLY, 0)
	if err != nil {
		return nil, pathError("open", path, err)
	}
	p := make([]byte, size+1)
	n, err := unix.Read(fd, p)
	return p[:max(n, 0)], pathError("read", path, errors.Join(err, unix.Close(fd)))
}

func pathError(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &os.PathError{Op: op, Path: path, Err: err}
}

func lstat(path string) error {
	_, err := os.Lstat(path)
	return err
}

// withFile keeps a file open for as long as work runs.
func withFile(path string, flags int, work func(*os.File) error) error {
	f, err := os.OpenFile(path, flags, 0o644)
	if err != nil {
		return err
	}
	return errors.Join(work(f), f.Close())
}
