package client

import (
	"context"
	"io"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

// listPage is how many entries one operation lists, so that it does not hold the directory's lock for long.
const listPage = 1024

// ReadDir returns all of a directory's entries, sorted by name. [File.ReadDir] gives a large one in parts.
func (c *Client) ReadDir(ctx context.Context, name string) ([]fs.DirEntry, error) {
	f, err := c.Open(ctx, name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	entries, err := f.ReadDir(0)
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	return entries, err
}

// ReadDir implements [fs.ReadDirFile]. A listing neither skips nor repeats a name
// that stays in place. An entry's Info describes the file as it is then, and its
// Sys method returns an [*Attr].
func (f *File) ReadDir(n int) (entries []fs.DirEntry, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	err = f.do("readdir", func(ctx context.Context) error {
		for n <= 0 || len(entries) < n {
			limit := listPage
			if n > 0 {
				limit = min(limit, n-len(entries))
			}
			page, err := f.client.session.List(ctx, &f.listing, f.ref.Ino(), f.listPos, limit)
			if err != nil {
				return err
			}
			for _, e := range page {
				entries, f.listPos = append(entries, &dirEntry{f.client, e}), e.Pos
			}
			if len(page) < limit {
				break
			}
		}
		if n > 0 && len(entries) == 0 {
			return io.EOF
		}
		return nil
	})
	return entries, err
}

type dirEntry struct {
	client *Client
	entry  format.Dirent
}

func (e *dirEntry) Name() string      { return e.entry.Name }
func (e *dirEntry) IsDir() bool       { return e.entry.Type == format.Directory }
func (e *dirEntry) Type() fs.FileMode { return fileMode(uint32(e.entry.Type)) }
func (e *dirEntry) String() string    { return fs.FormatDirEntry(e) }

// Info takes no context from the File, which an entry outlives.
func (e *dirEntry) Info() (fs.FileInfo, error) {
	attr, err := e.client.statIno(context.Background(), e.entry.Ino)
	if err != nil {
		return nil, pathError("lstat", e.entry.Name, err)
	}
	return &fileInfo{e.entry.Name, attr}, nil
}

type fileInfo struct {
	name string
	attr Attr
}

func (i *fileInfo) Name() string       { return i.name }
func (i *fileInfo) Size() int64        { return i.attr.Size }
func (i *fileInfo) Mode() fs.FileMode  { return i.attr.Mode }
func (i *fileInfo) ModTime() time.Time { return i.attr.Mtime }
func (i *fileInfo) IsDir() bool        { return i.attr.Mode.IsDir() }
func (i *fileInfo) Sys() any           { return &i.attr }
func (i *fileInfo) String() string     { return fs.FormatFileInfo(i) }
