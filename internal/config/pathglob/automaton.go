package pathglob

import (
	"strings"
	"unicode/utf8"

	"github.com/bmatcuk/doublestar/v4"
)

// A token is a wildcard, a class, a character, or the opening of some alternatives.
type token struct {
	text string
	// next is the token that follows. At the end of an alternative, that is the one after the braces.
	next int
	// choices has the first token of each alternative.
	choices []int
}

// An automaton is the tokens of a glob. The last has no text, and stands for its end.
type automaton []token

// tokenLength returns how many bytes of a valid glob its first token or separator takes.
func tokenLength(glob string) int {
	switch glob[0] {
	case '\\':
		_, size := utf8.DecodeRuneInString(glob[1:])
		return 1 + size
	case '[':
		at := 1
		if at < len(glob) && (glob[at] == '!' || glob[at] == '^') {
			at++
		}
		for first := at; at < len(glob) && (glob[at] != ']' || at == first); at++ {
			if glob[at] == '\\' {
				at++
			}
		}
		return min(at+1, len(glob))
	}
	_, size := utf8.DecodeRuneInString(glob)
	return size
}

func compile(glob string) automaton {
	var a automaton
	// A group is an opening brace, and the commas that have followed it.
	type group struct {
		brace  int
		commas []int
	}
	var open []group
	// skips has, for each separator, the token after its closing brace.
	skips := map[int]int{}
	for len(glob) > 0 {
		at, text := len(a), glob[:tokenLength(glob)]
		a, glob = append(a, token{text: text, next: at + 1}), glob[len(text):]
		if text == "{" {
			a[at].choices, open = []int{at + 1}, append(open, group{brace: at})
			continue
		}
		if len(open) == 0 {
			continue
		}
		switch inner := &open[len(open)-1]; text {
		case ",":
			a[inner.brace].choices, inner.commas = append(a[inner.brace].choices, at+1), append(inner.commas, at)
		case "}":
			for _, separator := range append(inner.commas, at) {
				skips[separator] = at + 1
			}
			open = open[:len(open)-1]
		}
	}
	a = append(a, token{next: len(a)})
	a.skipSeparators(skips)
	return a
}

// skipSeparators leaves no token leading to a comma or a closing brace.
func (a automaton) skipSeparators(skips map[int]int) {
	target := make([]int, len(a))
	for at := len(a) - 1; at >= 0; at-- {
		target[at] = at
		if after, isSeparator := skips[at]; isSeparator {
			target[at] = target[after]
		}
		a[at].next = target[a[at].next]
		for i, first := range a[at].choices {
			a[at].choices[i] = target[first]
		}
	}
}

// A state is a token that is to match next, and what came just before it.
type state struct {
	token int
	after context
}

type context uint8

const (
	afterOther context = iota
	// afterSlash is also the start of the glob. Only there do two stars cross slashes.
	afterSlash
	// inStar has passed a star, which may take more of the name.
	inStar
	// inFolders has passed **/, which may take more directories. inFolder is within one of those.
	inFolders
	inFolder
	contexts
)

// match keeps the states that each character of the path can lead to.
func (a automaton) match(path string) bool {
	states := []state{{0, afterSlash}}
	var next []state
	seen := make([]bool, len(a)*int(contexts))
	for _, r := range path {
		clear(seen)
		for len(states) > 0 {
			s := states[len(states)-1]
			states = states[:len(states)-1]
			index := s.token*int(contexts) + int(s.after)
			if seen[index] {
				continue
			}
			seen[index] = true
			if a.takesAll(s) {
				return true
			}
			states, next = a.appendSkips(states, s), a.appendSteps(next, s, r)
		}
		if len(next) == 0 {
			return false
		}
		states, next = next, states
	}
	return a.ends(states)
}

func (s state) startsName() bool { return s.after == afterSlash || s.after == inFolders }

// takesAll reports whether all that is left of the glob is ** as a whole name.
func (a automaton) takesAll(s state) bool { return s.startsName() && a.restIs(s.token, "**") }

// appendSkips appends the states that follow one with no character.
func (a automaton) appendSkips(states []state, s state) []state {
	t := &a[s.token]
	switch {
	case s.after == inFolder:
	case t.choices != nil:
		after := afterOther
		if s.startsName() {
			after = afterSlash
		}
		for _, first := range t.choices {
			states = append(states, state{first, after})
		}
	case t.text != "*":
	case a[t.next].text != "*":
		states = append(states, state{t.next, inStar})
	case s.startsName() && a[a[t.next].next].text == "/":
		states = append(states, state{a[a[t.next].next].next, inFolders})
	default:
		states = append(states, state{a[t.next].next, inStar})
	}
	return states
}

// appendSteps appends the states that follow one with a character.
func (a automaton) appendSteps(states []state, s state, r rune) []state {
	switch amongFolders := s.after == inFolders || s.after == inFolder; {
	case amongFolders && r == '/':
		states = append(states, state{s.token, inFolders})
	case amongFolders:
		states = append(states, state{s.token, inFolder})
	case s.after == inStar && r != '/':
		states = append(states, s)
	}
	t := &a[s.token]
	switch {
	case s.after == inFolder || !t.accepts(r):
		return states
	case strings.HasSuffix(t.text, "/"):
		return append(states, state{t.next, afterSlash})
	}
	return append(states, state{t.next, afterOther})
}

func (t *token) accepts(r rune) bool {
	switch {
	case t.text == "" || t.text == "*" || t.choices != nil:
		return false
	case t.text == "?":
		return r != '/'
	case t.text[0] == '[':
		return doublestar.MatchUnvalidated(t.text, string(r))
	}
	own, _ := utf8.DecodeLastRuneInString(t.text)
	return own == r
}

// ends reports whether the rest of the glob, from one of some states, matches the end of a path.
func (a automaton) ends(states []state) bool {
	seen := make([]bool, len(a))
	for len(states) > 0 {
		s := states[len(states)-1]
		states = states[:len(states)-1]
		if s.after == inFolder || seen[s.token] {
			continue
		}
		seen[s.token] = true
		for _, rest := range []string{"", "*", "**", "/**", "**/", "/**/"} {
			if a.restIs(s.token, rest) {
				return true
			}
		}
		for _, first := range a[s.token].choices {
			states = append(states, state{token: first})
		}
	}
	return false
}

// restIs reports whether the rest of the glob, from a token on, is just some one-byte tokens.
func (a automaton) restIs(from int, rest string) bool {
	for i := range len(rest) {
		if a[from].text != rest[i:i+1] {
			return false
		}
		from = a[from].next
	}
	return a[from].text == ""
}
