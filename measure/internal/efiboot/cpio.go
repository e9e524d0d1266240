package efiboot

import (
	"fmt"
	"io"
	"strings"
)

// A blob is bytes that can be read more than once, and that stay in the image until then.
type blob struct {
	name string
	size int64
	open func() io.Reader
}

func textBlob(text string) blob {
	return blob{size: int64(len(text)), open: func() io.Reader { return strings.NewReader(text) }}
}

func fileBlob(name string, file *io.SectionReader) blob {
	return blob{name, file.Size(), func() io.Reader { return io.NewSectionReader(file, 0, file.Size()) }}
}

// aligned joins blobs, and fills each with zeros up to a multiple of four bytes.
func aligned(parts ...blob) (joined blob) {
	for _, part := range parts {
		joined.size += part.size + -part.size&3
	}
	joined.open = func() io.Reader {
		var readers []io.Reader
		for _, part := range parts {
			readers = append(readers, part.open(), strings.NewReader("\x00\x00\x00"[:-part.size&3]))
		}
		return io.MultiReader(readers...)
	}
	return joined
}

const (
	modeFolder = 0o040000
	modeFile   = 0o100000

	// Unlike the entries, it has a hex digit in upper case.
	cpioTrailer = "070701" + "00000000" + "00000000" + "00000000" + "00000000" + "00000001" + "00000000" + "00000000" +
		"00000000" + "00000000" + "00000000" + "00000000" + "0000000B" + "00000000" + "TRAILER!!!\x00"
)

// archive returns the newc archive in which the stub hands files to the kernel, in /.extra or a folder of that.
func archive(folder string, private bool, files ...blob) blob {
	var parts []blob
	add := func(name string, mode int, content blob) {
		inode := len(parts)/2 + 1
		header := fmt.Sprintf("070701"+strings.Repeat("%08x", 13)+"%s\x00", inode, mode, 0, 0, 1, 0, content.size, 0, 0, 0, 0, len(name)+1, 0, name)
		parts = append(parts, textBlob(header), content)
	}
	access := 0o777
	if private {
		access = 0o700
	}
	prefix := ".extra"
	add(prefix, modeFolder|0o555, textBlob(""))
	if folder != "" {
		prefix += "/" + folder
		add(prefix, modeFolder|0o555&access, textBlob(""))
	}
	for _, file := range files {
		add(prefix+"/"+file.name, modeFile|0o444&access, file)
	}
	return aligned(append(parts, textBlob(cpioTrailer))...)
}
