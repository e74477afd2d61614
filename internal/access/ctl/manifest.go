package ctl

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"
	"slices"

	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/sys/filelist"
)

// A Manifest is the lines of a user's list of sums that are about some paths.
type Manifest struct {
	// Claims has each file's sums, under a name that leads to it from the current directory.
	Claims map[string]*agentpb.Claims
	// Skipped counts the lines that are about other paths.
	Skipped int
	names   []string
}

// ReadManifest keeps the lines about the files at or below some paths, or with no paths, all. It tells
// complain of each line that makes no sense, and of each path that no line is about. With nul, its lines end with NUL.
func ReadManifest(in io.Reader, nul bool, paths []string, complain func(error)) (*Manifest, error) {
	dir := onlyDirectory(paths)
	exists := func(name string) bool { return isPresent(name) || dir != "" && isPresent(from(dir, name)) }
	var sums []filelist.Sum
	for sum, err := range filelist.Sums(in, filelist.Options{NUL: nul, Exists: exists}) {
		switch {
		case err != nil:
			return nil, err
		case sum.Refused != nil:
			complain(sum.Refused)
		default:
			sums = append(sums, sum)
		}
	}
	if len(sums) == 0 {
		return nil, errors.New("it lists no sums")
	}
	limits, err := newLimits(paths)
	if err != nil {
		return nil, err
	}
	if dir != "" && limits.excludesAll(sums) {
		for i := range sums {
			sums[i].Name = from(dir, sums[i].Name)
		}
	}
	m := &Manifest{Claims: map[string]*agentpb.Claims{}}
	for _, sum := range sums {
		if len(paths) == 0 || limits.mark(sum.Name) {
			m.add(sum)
		} else {
			m.Skipped++
		}
	}
	for _, path := range paths {
		if !limits.used[limits.absolute(path)] {
			complain(fmt.Errorf("it has no sum for %s", cli.Quote(path)))
		}
	}
	return m, nil
}

func (m *Manifest) add(sum filelist.Sum) {
	claim := fmt.Sprintf("%x", sum.Digest)
	if sum.Algorithm != "" {
		claim = string(sum.Algorithm) + ":" + claim
	}
	claims := m.Claims[sum.Name]
	if claims == nil {
		claims = &agentpb.Claims{}
		m.Claims[sum.Name] = claims
		m.names = append(m.names, sum.Name)
	}
	if !slices.Contains(claims.Sums, claim) {
		claims.Sums = append(claims.Sums, claim)
	}
}

// Names yields each file once, in the order of the manifest.
func (m *Manifest) Names() iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for _, name := range m.names {
			if !yield(name, nil) {
				return
			}
		}
	}
}

// onlyDirectory returns the one path if it is a directory, and otherwise nothing.
func onlyDirectory(paths []string) string {
	if len(paths) != 1 {
		return ""
	}
	if info, err := os.Stat(paths[0]); err != nil || !info.IsDir() {
		return ""
	}
	return paths[0]
}

func isPresent(name string) bool {
	_, err := os.Lstat(name)
	return err == nil
}

// from returns the path that a name has if it starts at a directory.
func from(dir, name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return join(dir, name)
}

// limits is the paths to which a manifest is limited. They are compared as they are written, since a file that is missing must be reported too.
type limits struct {
	cwd string
	// used has each, made absolute, and whether some line has been about it.
	used map[string]bool
}

func newLimits(paths []string) (l limits, err error) {
	l.cwd, err = os.Getwd()
	l.used = map[string]bool{}
	for _, path := range paths {
		l.used[l.absolute(path)] = false
	}
	return l, err
}

func (l limits) absolute(name string) string { return filepath.Clean(from(l.cwd, name)) }

// above yields the limits at or above a file.
func (l limits) above(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for path, below := l.absolute(name), ""; path != below; path, below = filepath.Dir(path), path {
			if _, isLimit := l.used[path]; isLimit && !yield(path) {
				return
			}
		}
	}
}

// mark reports whether a file is within the limits, and notes which it has used.
func (l limits) mark(name string) (within bool) {
	for path := range l.above(name) {
		l.used[path], within = true, true
	}
	return within
}

// excludesAll reports whether none of the names leads within the limits from the current directory.
// That is so of a manifest which was made inside the directory that it is about.
func (l limits) excludesAll(sums []filelist.Sum) bool {
	return !slices.ContainsFunc(sums, func(sum filelist.Sum) bool { return len(slices.Collect(l.above(sum.Name))) > 0 })
}
