package filelist

import (
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/scout-archive/scout/internal/sys/cli"
)

// maxListed bounds the directory entries that one NearMisses reads, so that a long list
// of missing names does not read a large directory again for each.
const maxListed = 1 << 20

// NearMisses says what names that were not found may have meant. Its zero value is ready for use.
type NearMisses struct{ listed int }

// slips are the ways to get a name wrong that can be undone without reading a directory, in the order of undoing.
var slips = []struct {
	cause string
	undo  func(string) string
}{
	{"ends with a CR", func(s string) string { return strings.TrimRight(s, "\r") }},
	{"ends with a newline", func(s string) string { return strings.TrimRight(s, "\n") }},
	{"has a trailing space", func(s string) string { return strings.TrimRightFunc(s, unicode.IsSpace) }},
	{"has a leading space", func(s string) string { return strings.TrimLeftFunc(s, unicode.IsSpace) }},
	{"has an invisible character at an end", func(s string) string { return strings.TrimFunc(s, isInvisible) }},
	{"is in quotes", trimQuotes},
	{"has backslashes for slashes", func(s string) string { return strings.ReplaceAll(s, `\`, "/") }},
}

func isInvisible(r rune) bool { return unicode.Is(unicode.Cf, r) }

func trimQuotes(s string) string {
	if len(s) > 2 && (s[0] == '"' || s[0] == '\'') && s[len(s)-1] == s[0] {
		return s[1 : len(s)-1]
	}
	return s
}

// Explain adds to the error of a name that was not found the existing file that it
// nearly names, and how the two differ. If there is none, it returns err.
func (n *NearMisses) Explain(name string, err error) error {
	if isThere(name) {
		return err
	}
	near, causes := name, []string(nil)
	for _, slip := range slips {
		if undone := slip.undo(near); undone != near && !isThere(near) {
			near, causes = undone, append(causes, slip.cause)
		}
	}
	near, more := n.respell(near)
	if near != "" {
		causes = append(causes, more...)
		return fmt.Errorf("%w; %s exists, but the name given %s", err, cli.Quote(near), strings.Join(causes, " and "))
	}
	// Several names that were taken for one.
	if end := strings.IndexAny(name, "\r\n"); end > 0 && isThere(name[:end]) {
		advice := "the list mixes CR with other line ends"
		if strings.Contains(name, "\n") {
			advice = "the name goes on past a newline; leave out -0 if the list has one name a line"
		}
		return fmt.Errorf("%w; %s exists, but %s", err, cli.Quote(name[:end]), advice)
	}
	return err
}

func isThere(name string) bool {
	_, err := os.Lstat(name)
	return err == nil
}

// respell follows a path, and for each part that is missing takes one that is nearly the same.
// It returns "" if there is none.
func (n *NearMisses) respell(name string) (near string, causes []string) {
	if isThere(name) {
		return name, nil
	}
	dir, base := path.Split(strings.TrimRight(name, "/"))
	if base == "" {
		return "", nil
	}
	if dir != "" {
		dir, causes = n.respell(dir)
		if dir == "" {
			return "", nil
		}
		dir = strings.TrimSuffix(dir, "/") + "/"
	}
	if isThere(dir + base) {
		return dir + base, causes
	}
	actual := n.findLike(dir+".", base)
	if actual == "" {
		return "", nil
	}
	if cause := difference(base, actual); !slices.Contains(causes, cause) {
		causes = append(causes, cause)
	}
	return dir + actual, causes
}

// findLike returns the entry of a directory that differs from base only in its case,
// its normalization, or the spaces at its ends.
func (n *NearMisses) findLike(dir, base string) string {
	if n.listed >= maxListed {
		return ""
	}
	d, err := os.OpenFile(dir, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return ""
	}
	defer d.Close()
	want := fold(base)
	for err == nil && n.listed < maxListed {
		var names []string
		names, err = d.Readdirnames(1024)
		n.listed += len(names)
		if i := slices.IndexFunc(names, func(name string) bool { return name != base && fold(name) == want }); i >= 0 {
			return names[i]
		}
	}
	return ""
}

func fold(name string) string {
	if !utf8.ValidString(name) {
		return name
	}
	return strings.ToLower(norm.NFC.String(strings.TrimSpace(name)))
}

func difference(given, actual string) string {
	switch {
	case given == strings.TrimRight(actual, "\r"):
		return "lacks the CR at its end"
	case strings.TrimSpace(given) == strings.TrimSpace(actual):
		return "differs in a leading or trailing space"
	case norm.NFC.String(given) == norm.NFC.String(actual):
		return "is in another Unicode normalization"
	}
	return "is in a different case"
}
