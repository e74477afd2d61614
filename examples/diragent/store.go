package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/scout-archive/scout/client"
)

// chunkSize is how many bytes of a copy share a checksum.
const chunkSize = 1 << 20

// A store is a directory with a folder for each volume. That holds the cursor,
// the copies, named INODE.VERSION, and beside each the SHA-256 of its chunks.
type store string

func (s store) path(volume string, ino client.Ino, version client.DataVersion) string {
	return filepath.Join(string(s), volume, fmt.Sprintf("%d.%d", ino, version))
}

func (s store) cursorPath(volume string) string { return filepath.Join(string(s), volume, "cursor") }

// begin makes a volume's folder if need be, and returns its cursor.
func (s store) begin(volume string) (client.Cursor, error) {
	if err := os.Mkdir(filepath.Join(string(s), volume), 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	cursor, err := os.ReadFile(s.cursorPath(volume))
	if errors.Is(err, fs.ErrNotExist) {
		return "", syncDir(string(s))
	}
	return client.Cursor(cursor), err
}

func (s store) saveCursor(volume string, cursor client.Cursor) error {
	return writeDurably(s.cursorPath(volume), bytes.NewReader([]byte(cursor)))
}

// put stores a copy with its checksums.
func (store) put(path string, contents io.Reader) error {
	var sums summer
	if err := writeDurably(path, io.TeeReader(contents, &sums)); err != nil {
		return err
	}
	return writeDurably(path+".sums", bytes.NewReader(sums.finish()))
}

// stage is the agent's client.Options.Stage. It passes on no byte that it has not verified.
func (s store) stage(_ context.Context, r client.StageRequest, p []byte) error {
	path := s.path(r.Volume, r.Ino, r.Version)
	for offset := r.Offset; len(p) > 0; {
		chunk, err := readChunk(path, offset/chunkSize)
		if err != nil {
			return err
		}
		if offset%chunkSize >= int64(len(chunk)) {
			return fmt.Errorf("%s ends before byte %d", path, offset)
		}
		n := copy(p, chunk[offset%chunkSize:])
		p, offset = p[n:], offset+int64(n)
	}
	return nil
}

func readChunk(path string, index int64) ([]byte, error) {
	chunk, err := readAt(path, index*chunkSize, chunkSize)
	if err != nil {
		return nil, err
	}
	want, err := readAt(path+".sums", index*sha256.Size, sha256.Size)
	if sum := sha256.Sum256(chunk); err == nil && !bytes.Equal(sum[:], want) {
		err = fmt.Errorf("%s is damaged in the MiB from byte %d", path, index*chunkSize)
	}
	return chunk, err
}

// readAt returns fewer than size bytes at the end of a file.
func readAt(path string, offset, size int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	p := make([]byte, size)
	n, err := f.ReadAt(p, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return p[:n], err
}

// A summer gathers the checksums of the chunks that are written to it.
type summer struct {
	pending, sums []byte
}

func (s *summer) Write(p []byte) (int, error) {
	for s.pending = append(s.pending, p...); len(s.pending) >= chunkSize; {
		s.sum(chunkSize)
	}
	return len(p), nil
}

func (s *summer) sum(size int) {
	sum := sha256.Sum256(s.pending[:size])
	s.sums, s.pending = append(s.sums, sum[:]...), append(s.pending[:0], s.pending[size:]...)
}

func (s *summer) finish() []byte {
	if len(s.pending) > 0 {
		s.sum(len(s.pending))
	}
	return s.sums
}

// writeDurably replaces a file, whole or not at all.
func writeDurably(path string, contents io.Reader) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".partial-")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = io.Copy(f, contents)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return err
	}
	return syncDir(filepath.Dir(path))
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
