package config

import (
	"bytes"
	"errors"
	"strings"
	"unicode"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// value is a TOML value that remembers its line, which go-toml's decoder forgets.
type value struct {
	key    string // the key that holds it, or that holds its array
	line   int
	kind   unstable.Kind // Table and Array stand for every way to write them
	text   string
	elems  []*value // of an array, or of a table in the order of the file
	fields map[string]*value
}

func parseTree(text []byte) (*value, error) {
	// The decoder enforces what the parser does not, such as unique keys.
	var document map[string]any
	if err := toml.Unmarshal(text, &document); err != nil {
		return nil, syntaxError(text, err)
	}
	var p treeParser
	p.Reset(text)
	root := &value{kind: unstable.Table}
	current := root
	for p.NextExpression() {
		n := p.Expression()
		if n.Kind == unstable.KeyValue {
			p.fill(p.descend(current, n), n.Value())
			continue
		}
		current = p.descend(root, n)
		if n.Kind == unstable.ArrayTable {
			key := n.Key()
			key.Next()
			element := &value{key: current.key, line: p.line(key.Node()), kind: unstable.Table}
			current.kind, current.elems = unstable.Array, append(current.elems, element)
			current = element
		}
	}
	if err := p.Error(); err != nil {
		return nil, syntaxError(text, err)
	}
	return root, nil
}

type treeParser struct{ unstable.Parser }

func (p *treeParser) line(n *unstable.Node) int { return lineAt(p.Data(), int(n.Raw.Offset)) }

func lineAt(text []byte, offset int) int { return 1 + bytes.Count(text[:offset], []byte("\n")) }

// descend follows the dotted key of n from v, making what is missing.
func (p *treeParser) descend(v *value, n *unstable.Node) *value {
	for key := n.Key(); key.Next(); {
		if v.kind == unstable.Array && len(v.elems) > 0 {
			v = v.elems[len(v.elems)-1]
		}
		name := string(key.Node().Data)
		if v.fields[name] == nil {
			if v.fields == nil {
				v.fields = map[string]*value{}
			}
			v.fields[name] = &value{key: name, line: p.line(key.Node()), kind: unstable.Table}
			v.elems = append(v.elems, v.fields[name])
		}
		v = v.fields[name]
	}
	return v
}

func (p *treeParser) fill(v *value, n *unstable.Node) {
	if n.Kind != unstable.InlineTable {
		v.kind, v.text = n.Kind, string(n.Data)
	}
	for children := n.Children(); children.Next(); {
		child := children.Node()
		if n.Kind == unstable.InlineTable {
			p.fill(p.descend(v, child), child.Value())
			continue
		}
		element := &value{key: v.key, line: max(v.line, p.line(child)), kind: unstable.Table}
		p.fill(element, child)
		v.elems = append(v.elems, element)
	}
}

func syntaxError(text []byte, err error) *Error {
	message := strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, strings.TrimPrefix(err.Error(), "toml: "))
	e := &Error{Message: "not valid TOML: " + message}
	if decode, ok := errors.AsType[*toml.DecodeError](err); ok {
		e.Line, _ = decode.Position()
		if lines := strings.Split(string(text), "\n"); e.Line >= 1 && e.Line <= len(lines) {
			e.Message += syntaxHint(lines[e.Line-1])
		}
	}
	return e
}

// syntaxHint names the usual mistakes: a word processor's characters, and a
// value such as 10G without its quotes.
func syntaxHint(line string) string {
	line, _, _ = strings.Cut(line, "#")
	key, val, _ := strings.Cut(line, "=")
	key, val = strings.TrimSpace(key), strings.TrimSpace(val)
	plain := !strings.ContainsAny(val, `"'[`) && !strings.ContainsFunc(key+val, unicode.IsControl)
	switch {
	case strings.ContainsAny(line, "“”‘’„"):
		return `; replace the curly quotes with "`
	case strings.ContainsRune(line, '\u00a0'):
		return "; replace the no-break space with a plain one"
	case plain && (strings.Trim(val, "0123456789") != "" || len(val) > 1 && val[0] == '0'):
		return "; did you mean " + key + ` = "` + val + `"?`
	}
	return ""
}
