package filelist

import (
	"fmt"
	"io"
	"iter"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/scout-archive/scout/internal/sys/cli"
)

// Options say how to read a list or a manifest.
type Options struct {
	// NUL says that entries end at a NUL.
	NUL bool
	// Exists reports whether a name is that of a file. It is asked only about lines that have
	// several readings. By default it is lstat, from the working directory.
	Exists func(name string) bool
}

// An Entry is a name in a list.
type Entry struct {
	Place Place
	Name  string
	// Refused, if set, gives the place of a line that has no certain meaning, and the cause.
	// Name is then empty. The lines after it can still be used.
	Refused error
}

// Names yields the entries of a list. An error means that no more of it can be read, and comes last.
func Names(r io.Reader, o Options) iter.Seq2[Entry, error] {
	namesFile := func(l line) bool { return slices.ContainsFunc(l.readings(l.text), o.exists) }
	return func(yield func(Entry, error) bool) {
		for l, err := range lines(r, o.NUL, namesFile) {
			if err != nil {
				yield(Entry{}, err)
				return
			}
			entry := o.choose(l, l.readings(l.text))
			if len(entry.Name) > maxName {
				yield(Entry{}, l.fault(errLong))
				return
			}
			if !yield(entry, nil) {
				return
			}
		}
	}
}

func (o Options) exists(name string) bool {
	if o.Exists != nil {
		return o.Exists(name)
	}
	_, err := os.Lstat(name)
	return err == nil
}

// readings returns the names that could have been written as name on this line, the usual one first.
func (l line) readings(name string) []string {
	names := []string{name}
	if unquoted, ok := unquote(name); ok && !l.nul {
		names = []string{unquoted, name}
	}
	if l.cr != "" {
		names = append(names, name+l.cr)
	}
	if l.mark != "" {
		names = append(names, l.mark+name)
	}
	if l.mark != "" && l.cr != "" {
		names = append(names, l.mark+name+l.cr)
	}
	return names
}

// unquote undoes cli.Quote. It takes nothing that Quote would not write, such as a plain name in quotes.
func unquote(text string) (string, bool) {
	if !strings.HasPrefix(text, `"`) {
		return "", false
	}
	name, err := strconv.Unquote(text)
	return name, err == nil && name != "" && !strings.ContainsRune(name, 0) && cli.Quote(name) == text
}

// choose takes the one reading that names a file, or else the usual one.
func (o Options) choose(l line, readings []string) Entry {
	usual, others := readings[0], readings[1:]
	if l.unsplit {
		others = append(others, strings.FieldsFunc(usual, func(r rune) bool { return r == '\r' })...)
	}
	// The usual reading is looked up last, so that most lines cost one lookup, or none.
	found := slices.DeleteFunc(others, func(name string) bool { return !o.exists(name) })
	if len(found) == 0 {
		return Entry{Place: l.Place, Name: usual}
	}
	if o.exists(usual) {
		found = slices.Insert(found, 0, usual)
	}
	if len(found) == 1 {
		return Entry{Place: l.Place, Name: found[0]}
	}
	cause := fmt.Errorf("it could mean %s or %s, and both exist; end each name with a NUL, and pass -0", cli.Quote(found[0]), cli.Quote(found[1]))
	return Entry{Place: l.Place, Refused: l.fault(cause)}
}
