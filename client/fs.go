package client

import (
	"context"
	"io/fs"
	"path"

	"github.com/scout-archive/scout/internal/fs/pathwalk"
)

// FS returns a view of the volume for package io/fs, which works until ctx ends.
// It implements [fs.ReadDirFS], [fs.StatFS] and [fs.ReadLinkFS]. Its files are of
// type [*File], and the Sys method of each [fs.FileInfo] returns an [*Attr].
//
// As io/fs requires, it refuses names that are not UTF-8. The Client's own methods take them.
func (c *Client) FS(ctx context.Context) fs.FS { return &volumeFS{c, ctx} }

type volumeFS struct {
	client *Client
	ctx    context.Context
}

var _ interface {
	fs.ReadDirFS
	fs.StatFS
	fs.ReadLinkFS
} = (*volumeFS)(nil)

func checkPath(op, name string) error {
	if !fs.ValidPath(name) {
		return pathError(op, name, fs.ErrInvalid)
	}
	return nil
}

func (v *volumeFS) Open(name string) (fs.File, error) {
	if err := checkPath("open", name); err != nil {
		return nil, err
	}
	f, err := v.client.Open(v.ctx, name)
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (v *volumeFS) ReadDir(name string) ([]fs.DirEntry, error) {
	if err := checkPath("readdir", name); err != nil {
		return nil, err
	}
	return v.client.ReadDir(v.ctx, name)
}

func (v *volumeFS) ReadLink(name string) (string, error) {
	if err := checkPath("readlink", name); err != nil {
		return "", err
	}
	return v.client.ReadLink(v.ctx, name)
}

func (v *volumeFS) Stat(name string) (fs.FileInfo, error) {
	return v.stat("stat", name, pathwalk.Follow)
}

func (v *volumeFS) Lstat(name string) (fs.FileInfo, error) {
	return v.stat("lstat", name, pathwalk.NoFollow)
}

func (v *volumeFS) stat(op, name string, last pathwalk.Following) (fs.FileInfo, error) {
	if err := checkPath(op, name); err != nil {
		return nil, err
	}
	attr, err := v.client.stat(v.ctx, op, name, last)
	if err != nil {
		return nil, err
	}
	return &fileInfo{path.Base(name), attr}, nil
}
