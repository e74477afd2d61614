package config

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/scout-archive/scout/internal/sys/units"
)

// refusal keeps the first fault found, so that a section is read straight
// through and checked once. After a fault, readers return harmless values.
type refusal struct{ first *Error }

// table reads typed values from one section.
type table struct {
	*value
	title   string // as in "[repo.cold]"; empty at the top of the file
	refusal *refusal
}

func (t table) refuseAt(line int, format string, args ...any) {
	if t.refusal.first == nil {
		t.refusal.first = &Error{Line: line, Message: fmt.Sprintf(format, args...)}
	}
}

// refuse reports a fault in a key. The message continues a sentence that starts with
// the key.
func (t table) refuse(key, format string, args ...any) {
	line := t.line
	if t.has(key) {
		line = t.fields[key].line
	}
	t.refuseAt(line, "%s %s", key, fmt.Sprintf(format, args...))
}

func (t table) has(key string) bool { return t.fields[key] != nil }

// firstOf picks which of two conflicting keys to report: one that was written.
func (t table) firstOf(a, b string) string {
	if t.has(a) {
		return a
	}
	return b
}

// allow refuses every key of the section that is not among keys.
func (t table) allow(keys ...string) {
	for _, v := range t.elems {
		switch {
		case slices.Contains(keys, v.key):
		case t.title == "":
			t.refuseAt(v.line, "unknown section %q; %s", v.key, suggest(v.key, keys))
		default:
			t.refuseAt(v.line, "unknown key %q in %s; %s", v.key, t.title, suggest(v.key, keys))
		}
	}
}

func (t table) require(keys ...string) {
	for _, key := range keys {
		if !t.has(key) {
			t.refuseAt(t.line, "%s has no %s; add that key", t.title, key)
		}
	}
}

func (t table) child(v *value, title string) table {
	if v != nil && v.kind != unstable.Table {
		t.refuseAt(v.line, "%s must be a section; write %s on a line of its own", v.key, title)
		v = nil
	}
	if v == nil {
		v = &value{}
	}
	return table{value: v, title: title, refusal: t.refusal}
}

// section gives [key], or an empty table.
func (t table) section(key string) table { return t.child(t.fields[key], "["+key+"]") }

var sectionName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$`)

// named gives the sections [t.NAME].
func (t table) named() []table {
	var tables []table
	for _, v := range t.elems {
		switch {
		case v.kind != unstable.Table:
			t.refuseAt(v.line, "%q is not in a named section; put it under [%s.NAME]", v.key, t.key)
		case !sectionName.MatchString(v.key):
			t.refuseAt(v.line, "%s name %q must be 1 to 64 letters, digits, - and _", t.key, v.key)
		default:
			tables = append(tables, t.child(v, "["+t.key+"."+v.key+"]"))
		}
	}
	return tables
}

// repeated gives the sections [[key]].
func (t table) repeated(key string) []table {
	if !t.has(key) {
		return nil
	}
	if t.fields[key].kind != unstable.Array {
		t.refuse(key, "can be repeated, so it takes double brackets; write [[%s]]", key)
		return nil
	}
	var tables []table
	for _, v := range t.fields[key].elems {
		tables = append(tables, t.child(v, "[["+key+"]]"))
	}
	return tables
}

func (t table) str(key, fallback string) string {
	if !t.has(key) {
		return fallback
	}
	if t.fields[key].kind != unstable.String {
		t.refuse(key, "must be text in quotes")
	}
	return t.fields[key].text
}

func (t table) items(key, example string) []*value {
	if !t.has(key) {
		return nil
	}
	if t.fields[key].kind != unstable.Array {
		t.refuse(key, "must be a list, such as %s", example)
		return nil
	}
	return t.fields[key].elems
}

// list gives a list of strings.
func (t table) list(key string) []*value {
	example := `["a", "b"]`
	if t.has(key) && t.fields[key].kind == unstable.String {
		example = fmt.Sprintf("[%q]", t.fields[key].text)
	}
	items := t.items(key, example)
	for _, v := range items {
		if v.kind != unstable.String {
			t.refuseAt(v.line, "%s must list text in quotes", key)
		}
	}
	return items
}

// choices gives a list of distinct words out of valid.
func (t table) choices(key, noun string, valid []string) []string {
	var chosen []string
	for _, v := range t.list(key) {
		switch {
		case len(valid) == 0:
			t.refuseAt(v.line, "%s names the %s %q, but there is none; add a [%s.NAME] section", key, noun, v.text, noun)
		case !slices.Contains(valid, v.text):
			t.refuseAt(v.line, "%s names the unknown %s %q; %s", key, noun, v.text, suggest(v.text, valid))
		case slices.Contains(chosen, v.text):
			t.refuseAt(v.line, "%s names the %s %q twice; remove one", key, noun, v.text)
		}
		chosen = append(chosen, v.text)
	}
	return chosen
}

func (t table) integer(key string, fallback, lo, hi int64) int64 {
	if !t.has(key) {
		return fallback
	}
	return t.integerOf(t.fields[key], lo, hi)
}

func (t table) integerOf(v *value, lo, hi int64) int64 {
	return t.numberOf(v, lo, hi, units.ParseInteger)
}

// frequency reads a number of times a second, from 0 to hi.
func (t table) frequency(key string, fallback, hi int64) int64 {
	if !t.has(key) {
		return fallback
	}
	return t.numberOf(t.fields[key], 0, hi, units.ParseFrequency)
}

func (t table) numberOf(v *value, lo, hi int64, parse func(string) (int64, error)) int64 {
	n, err := parse(v.scalar())
	switch {
	case err != nil:
		t.refuseAt(v.line, "%s must be a whole number, not %q", v.key, v.text)
	case n < lo:
		t.refuseAt(v.line, "%s must be at least %d, not %d", v.key, lo, n)
	case n > hi:
		t.refuseAt(v.line, "%s must be at most %d, not %d", v.key, hi, n)
	default:
		return n
	}
	return lo
}

// scalar gives the text of a value, with TOML's integers in plain decimal.
func (v *value) scalar() string {
	if n, err := strconv.ParseInt(v.text, 0, 64); v.kind == unstable.Integer && err == nil {
		return strconv.FormatInt(n, 10)
	}
	return strings.TrimSpace(v.text)
}

// parsed reads a key with a parser of text, or gives fallback if the key is absent or
// refused.
func parsed[T any](t table, key string, fallback T, parse func(string) (T, error)) T {
	if !t.has(key) {
		return fallback
	}
	result, err := parse(t.fields[key].scalar())
	if err != nil {
		t.refuseAt(t.fields[key].line, "%s: %v", key, err)
		return fallback
	}
	return result
}

func (t table) size(key string, fallback int64) int64 {
	return parsed(t, key, fallback, units.ParseSize)
}

func (t table) duration(key string, fallback time.Duration) time.Duration {
	return parsed(t, key, fallback, units.ParseDuration)
}

func (t table) percent(key string, fallback float64) float64 {
	return parsed(t, key, fallback, units.ParsePercent)
}
