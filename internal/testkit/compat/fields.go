package compat

import (
	"cmp"
	"encoding"
	"reflect"
	"strings"
)

// Fields describes what encoding/json makes of a struct: a line for each field,
// with its path, its type, and whether it can be absent or null.
func Fields(of reflect.Type) []string { return fields("", of, "") }

func fields(path string, of reflect.Type, note string) (lines []string) {
	for f := range of.Fields() {
		name, options, _ := strings.Cut(f.Tag.Get("json"), ",")
		switch {
		case f.Anonymous && name == "" && f.Type.Kind() == reflect.Pointer:
			lines = append(lines, fields(path, f.Type.Elem(), " optional")...)
		case f.Anonymous && name == "":
			lines = append(lines, fields(path, f.Type, note)...)
		case !f.IsExported() || name == "-":
		case strings.Contains(options, "omit"):
			lines = append(lines, value(path+"."+cmp.Or(name, f.Name), f.Type, " optional")...)
		case f.Type.Kind() == reflect.Pointer:
			lines = append(lines, value(path+"."+cmp.Or(name, f.Name), f.Type, note+" nullable")...)
		default:
			lines = append(lines, value(path+"."+cmp.Or(name, f.Name), f.Type, note)...)
		}
	}
	return lines
}

func value(path string, of reflect.Type, note string) []string {
	line := func(kind string) []string { return []string{path + " " + kind + note} }
	switch zero := reflect.Zero(of); {
	case of.Kind() == reflect.Pointer:
		return value(path, of.Elem(), note)
	case of.Implements(reflect.TypeFor[encoding.TextMarshaler]()):
		return line("string")
	case of == reflect.TypeFor[[]byte]():
		return line("base64")
	case of.Kind() == reflect.Slice:
		return append(line("list"), value(path+"[]", of.Elem(), "")...)
	case of.Kind() == reflect.Struct:
		return append(line("object"), fields(path, of, "")...)
	case zero.CanInt() || zero.CanUint():
		return line("integer")
	case zero.CanFloat():
		return line("number")
	}
	return line(of.Kind().String())
}
