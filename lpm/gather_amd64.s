//go:build !purego && !race

#include "go_asm.h"
#include "textflag.h"

// Each pass over the lanes works out where their next cells are, and prefetches
// them for the pass after it. A prefetch does not hold up the instructions
// behind it as a load does, which makes this faster than vector gathers. It
// needs nothing that some amd64 processors lack.
//
// Every aligned load here is atomic, and loads keep their order.

// func prefetch(p unsafe.Pointer)
TEXT ·prefetch(SB), NOSPLIT, $0-8
	MOVQ       p+0(FP), AX
	PREFETCHT0 (AX)
	PREFETCHT0 64(AX)
	RET

// The IPv4 passes take R9 addresses at SI, the index in R8, and count lanes in CX.
// They take the first R10 lanes four at a time: the fewer instructions a lane
// has, the more of them wait for memory at once.

// PLACE notes in the frame the place of the cell of lane CX+i, which is 1<<scale bytes.
#define PLACE(i, scale)                             \
	MOVL       (4*i)(SI)(CX*4), AX                  \
	MOVBLZX    AX, BX                               \
	BSWAPL     AX                                   \
	SHRL       $(8-scale), AX                       \
	ANDL       $(4*const_pageWords-(1<<scale)), AX  \
	ADDQ       index_pages(R8)(BX*8), AX            \
	PREFETCHT0 (AX)                                 \
	MOVQ       AX, (8*i)(SP)(CX*8)

// PLACES does that for all lanes, and leaves CX zero.
#define PLACES(fours, ones, done, scale)            \
	MOVQ       R9, R10                              \
	XORL       CX, CX                               \
	ANDQ       $~3, R10                             \
	JEQ        ones                                 \
	PCALIGN    $32                                  \
fours:                                              \
	PLACE(0, scale)                                 \
	PLACE(1, scale)                                 \
	PLACE(2, scale)                                 \
	PLACE(3, scale)                                 \
	ADDQ       $4, CX                               \
	CMPQ       CX, R10                              \
	JNE        fours                                \
ones:                                               \
	CMPQ       CX, R9                               \
	JEQ        done                                 \
	PLACE(0, scale)                                 \
	INCQ       CX                                   \
	JMP        ones                                 \
done:                                               \
	XORL       CX, CX

// CELLS reads the cells of all lanes into DI.
#define CELLS(loop, load)                           \
	PCALIGN $32                                     \
loop:                                               \
	MOVQ    (SP)(CX*8), AX                          \
	load    (AX), AX                                \
	MOVL    AX, (DI)(CX*4)                          \
	INCQ    CX                                      \
	CMPQ    CX, R9                                  \
	JNE     loop

// func gather4(x *index, addrs [][4]byte, cells *[lanes]cell)
TEXT ·gather4(SB), 0, $512-40
	MOVQ x+0(FP), R8
	MOVQ addrs_base+8(FP), SI
	MOVQ addrs_len+16(FP), R9
	MOVQ cells+32(FP), DI
	CMPB index_narrow(R8), $0
	JEQ  wide
	PLACES(narrowFours, narrowOnes, narrowPlaced, 1)
	CELLS(narrowCells, MOVWLZX)
	RET

wide:
	PLACES(wideFours, wideOnes, widePlaced, 2)
	CELLS(wideCells, MOVL)
	RET

// WORD copies to R13 the word that the narrow cell of lane CX+i stands for, of the
// R12 at R11. For any other cell it jumps.
#define WORD(i, other, move, size)                  \
	MOVQ       (8*i)(SP)(CX*8), AX                  \
	MOVWLZX    (AX), AX                             \
	SUBL       $const_firstID, AX                   \
	CMPQ       AX, R12                              \
	JCC        other                                \
	move       (R11)(AX*size), AX                   \
	move       AX, (size*i)(R13)(CX*size)

// WORDS does that for all lanes. From the first other cell on it takes them one by
// one, notes the cells in DI, and the lanes of the other cells in DX. Those get the
// first word: where one comes more will, and each would be a branch guessed wrong.
#define WORDS(fours, ones, move, size)              \
	TESTQ      R10, R10                             \
	JEQ        ones                                 \
	PCALIGN    $32                                  \
fours:                                              \
	WORD(0, ones, move, size)                       \
	WORD(1, ones, move, size)                       \
	WORD(2, ones, move, size)                       \
	WORD(3, ones, move, size)                       \
	ADDQ       $4, CX                               \
	CMPQ       CX, R10                              \
	JNE        fours                                \
ones:                                               \
	CMPQ       CX, R9                               \
	JEQ        done                                 \
	MOVQ       (SP)(CX*8), AX                       \
	MOVWLZX    (AX), AX                             \
	MOVL       AX, (DI)(CX*4)                       \
	SUBL       $const_firstID, AX                   \
	XORL       BX, BX                               \
	CMPQ       AX, R12                              \
	CMOVQCC    BX, AX                               \
	SETCC      BX                                   \
	SHLQ       CX, BX                               \
	ORQ        BX, DX                               \
	move       (R11)(AX*size), AX                   \
	move       AX, (R13)(CX*size)                   \
	INCQ       CX                                   \
	JMP        ones

// func gatherWords(x *index, addrs [][4]byte, cells *[lanes]cell, words unsafe.Pointer, count int, size uintptr, to unsafe.Pointer) (rest laneSet)
TEXT ·gatherWords(SB), 0, $512-80
	MOVQ x+0(FP), R8
	MOVQ addrs_base+8(FP), SI
	MOVQ addrs_len+16(FP), R9
	MOVQ cells+32(FP), DI
	MOVQ words+40(FP), R11
	MOVQ count+48(FP), R12
	MOVQ to+64(FP), R13
	XORL DX, DX
	PLACES(fours, ones, placed, 1)
	CMPQ size+56(FP), $8
	JEQ  long
	WORDS(shortFours, shortOnes, MOVL, 4)

long:
	WORDS(longFours, longOnes, MOVQ, 8)

done:
	MOVQ DX, rest+72(FP)
	RET

// func gather6(x *index, addrs [][16]byte, cells *[lanes]cell)
//
// The frame has 16 bytes for each lane, as addrs has: its last cell, and the
// place of its next. A lane that has its answer takes its own copy for the next,
// so no pass branches on a cell, and none takes a cell for one of another level.
TEXT ·gather6(SB), 0, $1024-40
	MOVQ x+0(FP), R8
	MOVQ addrs_base+8(FP), SI
	MOVQ addrs_len+16(FP), R9
	SHLQ $4, R9
	ADDQ SP, R9 // the end of the lanes
	SUBQ SP, SI // from a lane to its address
	MOVQ SP, CX

	PCALIGN $32
pagePlaces:
	MOVL       (SI)(CX*1), AX
	MOVBLZX    AX, BX
	MOVQ       index_pages(R8)(BX*8), BX
	BSWAPL     AX
	SHRL       $6, AX
	ANDL       $0x3fffc, AX
	ADDQ       BX, AX
	PREFETCHT0 (AX)
	MOVQ       AX, 8(CX)
	ADDQ       $16, CX
	CMPQ       CX, R9
	JCS        pagePlaces

	MOVL $(const_pageBits/8), R10 // the byte that the next level decides

level:
	LEAQ (SI)(R10*1), R11
	MOVQ SP, CX

	PCALIGN $32
blockPlaces:
	MOVQ       8(CX), AX
	MOVL       (AX), AX
	MOVL       AX, (CX)
	MOVL       AX, BX
	SHRL       $16, BX
	MOVQ       index_blockPages(R8)(BX*8), DX
	MOVB       (R11)(CX*1), AX
	MOVWLZX    AX, AX
	LEAQ       (DX)(AX*4), AX
	TESTQ      DX, DX // nil unless the cell is a reference
	CMOVQEQ    CX, AX
	PREFETCHT0 (AX)
	MOVQ       AX, 8(CX)
	ADDQ       $16, CX
	CMPQ       CX, R9
	JCS        blockPlaces

	// Nearly every table needs the levels down to /48, and few need more.
	INCL R10
	CMPL R10, $(48/8)
	JLT  level

	MOVQ cells+32(FP), DI
	MOVQ SP, CX
	XORL DX, DX

	PCALIGN $32
lastCells:
	MOVQ 8(CX), AX
	MOVL (AX), AX
	MOVL AX, (DI)
	ORL  AX, DX
	ADDQ $4, DI
	ADDQ $16, CX
	CMPQ CX, R9
	JCS  lastCells

	CMPL R10, $(const_maxBits/8)
	JEQ  done
	CMPL DX, $const_firstRef
	JCC  level

done:
	RET
