package config

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

const (
	unset  = "(unset)"
	hidden = "(not shown)"
	// secretKey is the one key whose value may hold a password, as an argument of ipmitool would be.
	secretKey = "fence.command"
)

// userInfo matches a name and password in a URL.
var userInfo = regexp.MustCompile(`://[^/\s"]*@`)

// Changes returns a line for each key that differs between two configurations, which have come
// from Text, such as `trash.keep: "7d" -> "1d"`. It shows no comments, and nothing that may be a secret.
func Changes(before, after []byte) (lines []string) {
	was, is := flatten(before), flatten(after)
	all := maps.Clone(was)
	maps.Copy(all, is)
	for _, key := range slices.Sorted(maps.Keys(all)) {
		if was[key] != is[key] {
			lines = append(lines, fmt.Sprintf("%s: %s -> %s", key, shown(key, was[key]), shown(key, is[key])))
		}
	}
	return lines
}

func shown(key, text string) string {
	if key == secretKey && text != "" {
		return hidden
	}
	return cmp.Or(userInfo.ReplaceAllString(text, "://"+hidden+"@"), unset)
}

// flatten returns each value under its whole key. A text that is not valid has none.
func flatten(text []byte) map[string]string {
	values := map[string]string{}
	root, err := parseTree(text)
	if err == nil {
		for _, v := range root.elems {
			v.flatten(v.key, values)
		}
	}
	return values
}

func (v *value) flatten(key string, into map[string]string) {
	switch {
	case len(v.elems) > 0 && v.kind == unstable.Table:
		for _, field := range v.elems {
			field.flatten(key+"."+field.key, into)
		}
	case len(v.elems) > 0 && v.elems[0].kind == unstable.Table:
		for i, section := range v.elems {
			section.flatten(fmt.Sprintf("%s[%d]", key, i+1), into)
		}
	default:
		into[key] = v.written()
	}
}

// written returns a value as TOML has it. A section comes here only if it is empty.
func (v *value) written() string {
	switch v.kind {
	case unstable.String:
		return strconv.Quote(v.text)
	case unstable.Table:
		return "{}"
	case unstable.Array:
		var items []string
		for _, item := range v.elems {
			items = append(items, item.written())
		}
		return "[" + strings.Join(items, ", ") + "]"
	default:
		return v.text
	}
}
