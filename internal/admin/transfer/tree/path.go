package tree

import (
	"path"
	"strings"
)

// Split returns a path's directory and its last name. The root has neither.
func Split(p string) (dir, name string) {
	dir, name = path.Split(p)
	return strings.TrimSuffix(dir, "/"), name
}

// Join undoes Split. Unlike path.Join it cleans nothing, and the root is the empty path.
func Join(dir, name string) string {
	if dir == "" || name == "" {
		return dir + name
	}
	return dir + "/" + name
}

// IsWithin reports whether a path is a directory's own, or lies under it.
func IsWithin(p, dir string) bool {
	rest, ok := strings.CutPrefix(p, dir)
	return ok && (dir == "" || rest == "" || rest[0] == '/')
}
