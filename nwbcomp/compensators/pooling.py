from nwbcomp.compensators.estimating import check_stimulus as check_stimulus  # TEMPORARY
