package client

import (
	"context"
	"errors"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
)

// locateExisting returns the attributes of what a path names. The session walks the path, and makes
// every check on the way. This file only turns what it finds into the errors that package os would give.
func (c *Client) locateExisting(ctx context.Context, path string, last pathwalk.Following) (inode.Attr, error) {
	s, err := pathwalk.Locate(ctx, c.session, path, last || pathwalk.Following(strings.HasSuffix(path, "/")))
	if err == nil && !s.Exists() {
		err = syscall.ENOENT
	}
	return s.Attr, err
}

// locateNew returns the place of a path that must not exist yet.
func (c *Client) locateNew(ctx context.Context, path string, forDir bool) (inode.Place, error) {
	s, err := pathwalk.Locate(ctx, c.session, path, pathwalk.NoFollow)
	switch {
	case s.Exists() && (err == nil || s.WantsDir && errors.Is(err, syscall.ENOTDIR)):
		err = syscall.EEXIST
	case err == nil && s.WantsDir && !forDir:
		err = syscall.ENOENT
	}
	return s.Place, err
}

// doOnPath runs a call on a file that exists.
func (c *Client) doOnPath(ctx context.Context, op, path string, last pathwalk.Following, call func(context.Context, *inode.Attr) error) error {
	return pathError(op, path, c.do(ctx, func(ctx context.Context) error {
		return retryIfStale(func() error {
			a, err := c.locateExisting(ctx, path, last)
			if err != nil {
				return err
			}
			return call(ctx, &a)
		})
	}))
}

// retryIfStale repeats a call whose file went between the lookup and its use. A name
// that a rename replaces must never seem to be missing.
func retryIfStale(call func() error) error {
	for {
		if err := call(); !errors.Is(err, syscall.ESTALE) {
			return err
		}
	}
}
