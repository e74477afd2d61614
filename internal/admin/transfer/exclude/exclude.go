// Package exclude has the patterns of --exclude, which mean what they do to rsync.
//
// A pattern is matched against the last names of a path, or with a leading slash against all
// of it. With a trailing slash it fits only directories. Names are bytes, in no encoding.
// Each pattern becomes a regular expression, so a match takes linear time.
package exclude

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/scout-archive/scout/internal/fs/query/search"
)

// Rules is a list of patterns, of which the first that fits decides. It is a flag
// that may be repeated. The zero Rules excludes nothing.
type Rules struct {
	texts []string
	rules []rule
}

type rule struct {
	// path is for a slash and then the path.
	path *regexp.Regexp
	// withTop is set for "dir/***", which fits the directory as well as what it holds.
	include, onlyDirs, withTop bool
}

// Set implements pflag.Value. As in rsync, "+ " before a pattern keeps what fits it, "- " is
// the default, and "!" drops the patterns so far.
func (r *Rules) Set(text string) error {
	pattern, include := strings.CutPrefix(text, "+ ")
	if !include {
		pattern = strings.TrimPrefix(text, "- ")
	}
	switch {
	case text == "!":
		r.rules = nil
	case pattern != "":
		parsed, err := parse(pattern)
		if err != nil {
			return err
		}
		parsed.include = include
		r.rules = append(r.rules, parsed)
	}
	r.texts = append(r.texts, text)
	return nil
}

// String implements pflag.Value. It differs for any two lists.
func (r *Rules) String() string {
	if len(r.texts) == 0 {
		return ""
	}
	return fmt.Sprintf("%q", r.texts)
}

// Type implements pflag.Value.
func (*Rules) Type() string { return "pattern" }

// Excludes reports whether a path from the top is excluded. It does not look at the directories above that.
func (r *Rules) Excludes(path string, isDir bool) bool {
	if len(r.rules) == 0 {
		return false
	}
	path = "/" + bytesAsRunes(path)
	for _, each := range r.rules {
		if each.onlyDirs && !isDir {
			continue
		}
		if each.path.MatchString(path) || each.withTop && isDir && each.path.MatchString(path+"/") {
			return !each.include
		}
	}
	return false
}

// bytesAsRunes makes a character of each byte, since regexp reads UTF-8.
func bytesAsRunes(text string) string {
	if !strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return text
	}
	runes := make([]rune, len(text))
	for i := range runes {
		runes[i] = rune(text[i])
	}
	return string(runes)
}

func parse(pattern string) (r rule, err error) {
	if pattern != "/" {
		pattern, r.onlyDirs = strings.CutSuffix(pattern, "/")
	}
	r.withTop = strings.HasSuffix(pattern, "/***")
	start := "/"
	switch {
	case strings.HasPrefix(pattern, "/"):
		start = "^"
	case strings.HasPrefix(pattern, "**"):
		start = ""
	}
	body := regexp.QuoteMeta(bytesAsRunes(pattern))
	if strings.ContainsAny(pattern, "*?[") { // only then does a backslash escape
		body, err = translate(pattern)
		if err != nil {
			return r, err
		}
	}
	r.path, err = regexp.Compile("(?s)" + start + body + "$")
	return r, err
}

// class finds where a set of characters in brackets ends.
var class = regexp.MustCompile(`(?s)^\[(?:[!^](?:\]|` + member + `)|\]|\[:[a-z]+:\]|\\.|[^!^\]\\])(?:` + member + `)*\]`)

const member = `\[:[a-z]+:\]|\\.|[^\]\\]`

// translate refuses what rsync would take to fit nothing, since --delete would then remove what was meant to stay.
func translate(pattern string) (string, error) {
	var out strings.Builder
	for pattern != "" {
		length := 1
		switch {
		case strings.HasPrefix(pattern, "**"):
			length = len(pattern) - len(strings.TrimLeft(pattern, "*"))
			out.WriteString(".*")
		case pattern[0] == '*':
			out.WriteString("[^/]*")
		case pattern[0] == '?':
			out.WriteString("[^/]")
		case pattern[0] == '[':
			length = len(class.FindString(pattern))
			if length == 0 {
				return "", errors.New(`a [ is not closed; write \[ for the character itself`)
			}
			out.WriteString(translateClass(pattern[:length]))
		case pattern == `\`:
			return "", errors.New(`it ends in a backslash; write \\ for the character itself`)
		case pattern[0] == '\\':
			length = 2
			fmt.Fprintf(&out, `\x%02x`, pattern[1])
		default:
			fmt.Fprintf(&out, `\x%02x`, pattern[0])
		}
		pattern = pattern[length:]
	}
	return out.String(), nil
}

// translateClass lists the bytes of a set. A slash is in none, and NUL, which no name has, keeps it from being empty.
func translateClass(set string) string {
	matcher := search.Glob{Pattern: set, Bytes: true}.Compile()
	var out strings.Builder
	for b := range 256 {
		if b == 0 || b != '/' && matcher.Match([]byte{byte(b)}) {
			fmt.Fprintf(&out, `\x%02x`, b)
		}
	}
	return "[" + out.String() + "]"
}
