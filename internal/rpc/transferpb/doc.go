// Package transferpb is the headers on the lanes between scoutctl cp and scoutd.
package transferpb
